//go:build etcd

package systems

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"xashard/blackbox/must"
)

const etcdClientPort, etcdPeerPort, etcdBatch = 23790, 23800, 5000

var hotKey = []byte("hot")

type etcd struct {
	folder  string
	servers processes
	members []*grpc.ClientConn
}

// StartEtcd leaves fsync, linearizable reads and the timeouts at their defaults.
func StartEtcd(setup Setup) System {
	e := &etcd{folder: filepath.Join(setup.Folder, "etcd")}
	must.Do(os.MkdirAll(e.folder, 0o755))
	scheme, security := "http://", insecure.NewCredentials()
	flags := []string{"--log-level=error", "--quota-backend-bytes=8589934592", fmt.Sprint("--max-txn-ops=", etcdBatch)}
	if setup.Credentials != "" {
		scheme, security = "https://", credentials.NewTLS(setup.clientTLS("h2"))
		flags = append(flags, "--cert-file", setup.certificate(), "--key-file", setup.privateKey(),
			"--peer-cert-file", setup.certificate(), "--peer-key-file", setup.privateKey(),
			"--peer-trusted-ca-file", setup.certificate(), "--peer-client-cert-auth")
	}
	address := func(port int) string { return fmt.Sprint("127.0.0.1:", port) }
	var advertised, members []string
	for i := range replicas {
		advertised = append(advertised, scheme+setup.Link.To(address(etcdPeerPort+i)))
		members = append(members, fmt.Sprint(i, "=", advertised[i]))
	}
	for i := range replicas {
		data, url := filepath.Join(e.folder, strconv.Itoa(i)), scheme+address(etcdClientPort+i)
		server := exec.Command(beside("etcd"), slices.Concat(flags, []string{
			"--name", strconv.Itoa(i), "--data-dir", data, "--initial-cluster", strings.Join(members, ","),
			"--listen-client-urls", url, "--advertise-client-urls", url,
			// This leaves the client port to gRPC's own server, which is faster than Go's under TLS.
			"--listen-client-http-urls", scheme + address(etcdClientPort+replicas+i),
			"--listen-peer-urls", scheme + address(etcdPeerPort+i), "--initial-advertise-peer-urls", advertised[i],
		})...)
		// Memory is plentiful here, and collecting less often spares the processors.
		server.Env = append(os.Environ(), "GOGC=400")
		e.servers.start(server, data+".log")
		e.members = append(e.members, must.Get(grpc.NewClient(address(etcdClientPort+i), grpc.WithTransportCredentials(security),
			grpc.WithStaticStreamWindowSize(1<<20), grpc.WithStaticConnWindowSize(16<<20))))
	}
	leader := e.leader()
	for first := 0; first < setup.Keys; first += etcdBatch {
		var puts []*pb.RequestOp
		for record := first; record < min(first+etcdBatch, setup.Keys); record++ {
			puts = append(puts, putOp(AppendKey(nil, record), AppendValue(nil, record, 0)))
		}
		must.Get(leader.Txn(context.Background(), &pb.TxnRequest{Success: puts}))
	}
	must.Get(leader.Put(context.Background(), &pb.PutRequest{Key: hotKey, Value: decimal(0)}))
	return e
}

func (e *etcd) leader() (leader pb.KVClient) {
	must.Eventually("a leader of etcd, whose logs are in "+e.folder, func() error {
		for _, member := range e.members {
			status, err := statusOf(member)
			if err != nil {
				return err
			}
			if status.Leader == status.Header.MemberId {
				leader = pb.NewKVClient(member)
			}
		}
		if leader == nil {
			return errors.New("no member leads")
		}
		return nil
	})
	return leader
}

func statusOf(member *grpc.ClientConn) (*pb.StatusResponse, error) {
	return pb.NewMaintenanceClient(member).Status(context.Background(), &pb.StatusRequest{})
}

// Clients share one connection to the leader, which lets both ends send many messages with one write.
func (e *etcd) Clients(count int) (clients []Client) {
	leader := e.leader()
	for range count {
		clients = append(clients, &etcdClient{kv: leader})
	}
	return clients
}

// CatchUp relies on this: a member answers a linearizable read once it has applied all that is committed.
func (e *etcd) CatchUp() {
	for _, member := range e.members {
		hotValue(pb.NewKVClient(member))
	}
}

func (e *etcd) Totals() Totals { return Totals{Hot: hotValue(e.leader())} }

func hotValue(kv pb.KVClient) int64 {
	answer := must.Get(kv.Range(context.Background(), &pb.RangeRequest{Key: hotKey}))
	return must.Get(strconv.ParseInt(string(answer.Kvs[0].Value), 10, 64))
}

func (e *etcd) Stop() {
	for _, member := range e.members {
		member.Close()
	}
	e.servers.stop(syscall.SIGKILL)
	must.Do(os.RemoveAll(e.folder))
}

type etcdClient struct {
	kv pb.KVClient
	// hot is the hot key's value when this client last saw it.
	hot int
}

func (c *etcdClient) Read(record int) []byte {
	return must.Get(c.kv.Range(context.Background(), &pb.RangeRequest{Key: AppendKey(nil, record)})).Kvs[0].Value
}

func (c *etcdClient) Write(record int, value []byte) {
	must.Get(c.kv.Put(context.Background(), &pb.PutRequest{Key: AppendKey(nil, record), Value: value}))
}

func (c *etcdClient) Scan(first int) (rows int, value []byte) {
	request := &pb.RangeRequest{Key: AppendKey(nil, first), RangeEnd: AppendKey(nil, first+ScanRows)}
	found := must.Get(c.kv.Range(context.Background(), request)).Kvs
	return len(found), found[0].Value
}

// AddHot compares and swaps, since etcd has no add. A try that loses brings the value for the next.
func (c *etcdClient) AddHot() {
	for {
		answer := must.Get(c.kv.Txn(context.Background(), &pb.TxnRequest{
			Compare: []*pb.Compare{{Key: hotKey, Target: pb.Compare_VALUE, TargetUnion: &pb.Compare_Value{Value: decimal(c.hot)}}},
			Success: []*pb.RequestOp{putOp(hotKey, decimal(c.hot+1))},
			Failure: []*pb.RequestOp{{Request: &pb.RequestOp_RequestRange{RequestRange: &pb.RangeRequest{Key: hotKey}}}},
		}))
		if answer.Succeeded {
			c.hot++
			return
		}
		c.hot = must.Get(strconv.Atoi(string(answer.Responses[0].GetResponseRange().Kvs[0].Value)))
	}
}

func putOp(key, value []byte) *pb.RequestOp {
	return &pb.RequestOp{Request: &pb.RequestOp_RequestPut{RequestPut: &pb.PutRequest{Key: key, Value: value}}}
}
