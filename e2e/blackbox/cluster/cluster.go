// Package cluster runs real `xashard serve` processes and forms them into shards.
package cluster

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/must"
	"xashard/blackbox/network"
)

// Options describe a cluster.
type Options struct {
	Binary string
	// CommandLine is the xashard that runs loads and sweeps, if that is not Binary.
	CommandLine string
	// Folder takes each replica's data and log.
	Folder string
	// East and West are the shards' numbers of replicas. West may be 0.
	East, West int
	// MoreShards come after these two, and are as large as east.
	MoreShards int
	// Network gives each replica a host of its own. Without it they share the loopback address.
	Network *network.Network
	// Credentials is a folder with tls.crt, tls.key, token and admin-token, for a secure cluster.
	Credentials string
	// Advertise, unless it is nil, maps a replica's address to the one at which other replicas reach it.
	Advertise func(address string) string
	// PortOffset lets a second cluster run on the same address.
	PortOffset int
	// Flags are passed on to `xashard serve`.
	Flags []string
}

// Cluster is the shard east, and perhaps west and more.
type Cluster struct {
	East, West *Shard
	Shards     []*Shard
	Replicas   []*Replica
	Client     api.Client
	options    Options
}

// Start returns once every replica is ready.
func Start(options Options) *Cluster {
	must.Do(os.MkdirAll(options.Folder, 0o755))
	c := &Cluster{options: options, Client: api.NewClient(nil, "")}
	if options.Credentials != "" {
		token := strings.TrimSpace(string(must.Get(os.ReadFile(c.credential("admin-token")))))
		c.Client = api.NewClient(must.Get(os.ReadFile(c.credential("tls.crt"))), token)
	}
	c.East = c.addShard("east", options.East)
	if options.West > 0 {
		c.West = c.addShard("west", options.West)
	}
	for number := range options.MoreShards {
		c.addShard(fmt.Sprintf("shard%02d", number), options.East)
	}
	for _, shard := range c.Shards {
		for _, replica := range shard.Replicas {
			replica.Start()
		}
		must.Eventually(shard.Name+" to start", func() error {
			body := api.Object{"replicas": len(shard.Replicas)}
			return c.Client.Call("POST", shard.Replicas[0].URL+"/v1/admin/init", body, nil)
		})
	}
	c.Settle()
	c.introduce()
	return c
}

// introduce gives every shard the directory.
func (c *Cluster) introduce() {
	directory := map[string][]string{}
	for _, shard := range c.Shards {
		for _, replica := range shard.Replicas {
			directory[shard.Name] = append(directory[shard.Name], replica.advertised)
		}
	}
	for _, shard := range c.Shards {
		c.Insist("PUT", shard.Primary().URL+"/v1/admin/directory", api.Object{"shards": directory}, nil)
		shard.CatchUp()
	}
}

// Settle starts the replicas that are down and waits until each is a ready member of its shard.
func (c *Cluster) Settle() {
	for _, replica := range c.Replicas {
		replica.Start()
	}
	for _, shard := range c.Shards {
		must.Eventually("all replicas of "+shard.Name, shard.Mend)
	}
}

// Restore backs a shard up, deletes its replicas' data and forms it anew from the backup.
func (c *Cluster) Restore(shard *Shard) {
	backup := must.Get(c.Client.Send("GET", shard.Primary().URL+"/v1/admin/backup", nil))
	Stop(syscall.SIGKILL, shard.Replicas...)
	for _, replica := range shard.Replicas {
		must.Do(os.RemoveAll(replica.Folder))
		replica.Start()
	}
	url := fmt.Sprint(shard.Replicas[0].URL, "/v1/admin/restore?replicas=", len(shard.Replicas))
	must.Eventually("the restore of "+shard.Name, func() error {
		_, err := c.Client.Send("POST", url, bytes.NewReader(backup))
		return err
	})
	c.Settle()
	c.introduce()
}

// Checkpoint returns when all replicas, at the same time, have taken one.
func (c *Cluster) Checkpoint() {
	var all sync.WaitGroup
	for _, replica := range c.Replicas {
		all.Go(func() { must.Do(replica.Checkpoint()) })
	}
	all.Wait()
}

// Insist repeats a request until it succeeds.
func (c *Cluster) Insist(method, url string, body, reply any) {
	must.Eventually(method+" "+url, func() error { return c.Client.Call(method, url, body, reply) })
}

// Remove kills the replicas and deletes their data.
func (c *Cluster) Remove() {
	Stop(syscall.SIGKILL, c.Replicas...)
	must.Do(os.RemoveAll(c.options.Folder))
}

// Hosts returns the replicas' hosts.
func Hosts(replicas ...*Replica) (hosts []network.Host) {
	for _, replica := range replicas {
		hosts = append(hosts, replica.Host)
	}
	return hosts
}

// Without returns the replicas that are not excluded.
func Without(replicas []*Replica, excluded ...*Replica) []*Replica {
	return slices.DeleteFunc(slices.Clone(replicas), func(r *Replica) bool { return slices.Contains(excluded, r) })
}

func (c *Cluster) addShard(name string, replicas int) *Shard {
	// A stopped replica must not hold up the search for the primary for long.
	shard := &Shard{Name: name, client: c.Client.Within(2 * time.Second)}
	for i := range replicas {
		shard.Replicas = append(shard.Replicas, c.addReplica(shard, fmt.Sprintf("%s-%d", name, i)))
	}
	c.Shards = append(c.Shards, shard)
	return shard
}

func (c *Cluster) addReplica(shard *Shard, name string) *Replica {
	r := &Replica{Name: name, Folder: filepath.Join(c.options.Folder, name), client: shard.client}
	scheme, address, flags := "http://", "127.0.0.1", c.options.Flags
	if c.options.Network != nil {
		r.Host = c.options.Network.Add(name)
		r.command, address = r.Host.Enter(), r.Host.Address
		flags = slices.Concat(flags, []string{"--insecure"})
	}
	if c.options.Credentials != "" {
		scheme = "https://"
		flags = slices.Concat(flags, []string{
			"--tls-cert", c.credential("tls.crt"), "--tls-key", c.credential("tls.key"), "--tls-ca", c.credential("tls.crt"),
			"--token-file", c.credential("token"), "--admin-token-file", c.credential("admin-token"),
		})
	}
	address = fmt.Sprintf("%s:%d", address, 7400+c.options.PortOffset+len(c.Replicas))
	r.URL, r.advertised = scheme+address, scheme+address
	if c.options.Advertise != nil {
		r.advertised = scheme + c.options.Advertise(address)
	}
	r.command = slices.Concat(r.command, []string{
		c.options.Binary, "serve", "--shard", shard.Name, "--name", name, "--dir", r.Folder,
		"--listen", address, "--advertise", r.advertised,
	}, flags)
	c.Replicas = append(c.Replicas, r)
	return r
}

func (c *Cluster) credential(file string) string {
	return filepath.Join(c.options.Credentials, file)
}
