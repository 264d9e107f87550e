package main

import (
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

// restingKey is written once, so no later write hides its damage.
const restingKey, restingValue = "resting-key", 1000

// flipBit strikes any file. It spares zeros, most of which are unused room.
func flipBit(n *nemesis, shard *cluster.Shard) {
	whichByte := n.random.Float64()
	damage(n, shard, "a bit", func(content []byte) []int {
		var places []int
		for place, value := range content {
			if value != 0 {
				places = append(places, place)
			}
		}
		if len(places) == 0 {
			return nil
		}
		return []int{places[int(whichByte*float64(len(places)))]}
	})
}

// flipKey strikes where a random flip seldom does: in a key. Old pages have it too, so every copy is struck.
func flipKey(n *nemesis, shard *cluster.Shard) {
	key := regexp.MustCompile(restingKey)
	damage(n, shard, "a key's bit", func(content []byte) (places []int) {
		for _, span := range key.FindAllIndex(content, -1) {
			places = append(places, span[1]-1)
		}
		return places
	})
}

// damage flips bits of a stopped replica. It must then stop and name the file, or else have the same
// data as its peers and serve as their primary. Either way it is replaced afterwards.
func damage(n *nemesis, shard *cluster.Shard, what string, placesIn func(content []byte) []int) {
	victim := n.victims(shard, 1)[0]
	cluster.Stop(syscall.SIGTERM, victim)
	file := flipIn(victim.Folder, n.random.Float64(), n.random.IntN(8), placesIn)
	n.announce("flip "+what+" in "+file+" of", victim)
	logged := len(must.Get(os.ReadFile(victim.Folder + ".log")))
	victim.StartDamaged()

	must.Eventually(victim.Name+" to stop or to agree with its peers", func() error {
		if victim.HasEnded() {
			return nil
		}
		var value int
		err := n.cluster.Client.Call("GET", api.KeyURL(victim.URL, accountTable, restingKey)+"?consistency=stale", nil, &value)
		must.Hold(!api.HasCode(err, "NOT_FOUND") && (err != nil || value == restingValue),
			"%s serves damaged data: %s reads as %d (%v)", victim.Name, restingKey, value, err)
		return compareUnderLoad(n.cluster, victim, cluster.Without(shard.Replicas, victim)[0])
	})
	if !victim.HasEnded() {
		log.Printf("%s runs on, and has its peers' data", victim.Name)
		// The workloads judge what it serves, whether or not it takes the role.
		_ = n.cluster.Client.Call("POST", shard.Primary().URL+"/v1/admin/switchover", api.Object{"to": victim.Name}, nil)
		time.Sleep(time.Second)
	}
	if victim.HasEnded() {
		said := string(must.Get(os.ReadFile(victim.Folder + ".log"))[logged:])
		// The lsm engine's folder counts as one file.
		name, _, _ := strings.Cut(file, "lsm/")
		if name != file {
			name += "lsm"
		}
		must.Hold(strings.Contains(said, name), "%s stopped without naming %s: %s", victim.Name, name, said)
		log.Printf("%s stopped, and named the file", victim.Name)
	}
	replace(victim)
}

// flipIn picks one of the files that have places to flip, by a fraction of 1.
func flipIn(folder string, whichFile float64, bit int, placesIn func([]byte) []int) (name string) {
	var paths []string
	must.Do(filepath.WalkDir(folder, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() && len(placesIn(must.Get(os.ReadFile(path)))) > 0 {
			paths = append(paths, path)
		}
		return err
	}))
	must.Hold(len(paths) > 0, "no file in %s has the bytes to flip", folder)
	path := paths[int(whichFile*float64(len(paths)))]
	content := must.Get(os.ReadFile(path))
	for _, place := range placesIn(content) {
		content[place] ^= 1 << bit
	}
	must.Do(os.WriteFile(path, content, 0o600))
	return must.Get(filepath.Rel(folder, path))
}

// compareUnderLoad asks two replicas for their checksums at an event that is yet to come.
func compareUnderLoad(c *cluster.Cluster, suspect, sound *cluster.Replica) error {
	const lead = 30
	status, err := sound.Status()
	if own, _ := suspect.Status(); err != nil || !own.Ready {
		return errors.Join(err, errors.New("it is not ready"))
	}
	var sums [2]struct{ Checksum string }
	var failures [2]error
	var asking sync.WaitGroup
	for i, replica := range []*cluster.Replica{suspect, sound} {
		url := fmt.Sprint(replica.URL, "/v1/admin/checksum?at=", status.Applied+lead)
		asking.Go(func() { failures[i] = c.Client.Call("GET", url, nil, &sums[i]) })
	}
	asking.Wait()
	err = errors.Join(failures[:]...)
	must.Hold(err != nil || sums[0] == sums[1], "%s serves damaged data: its checksum differs from that of %s", suspect.Name, sound.Name)
	return err
}
