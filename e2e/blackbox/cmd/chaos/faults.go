package main

import (
	"bytes"
	"cmp"
	"fmt"
	"log"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
	"xashard/blackbox/network"
)

// fault lasts until the round heals.
type fault func(n *nemesis, shard *cluster.Shard)

var (
	overlappingFaults = []fault{kill, killShard, pause, partition, deafen, mute, splitShards, losePackets}
	// Only one wipe or flip can be under way: two could take a majority's data.
	faults = map[string]fault{
		"kill": kill, "kill-shard": killShard, "terminate": terminate, "pause": pause, "switchovers": switchovers,
		"partition": partition, "deafen": deafen, "mute": mute, "split-shards": splitShards, "lose-packets": losePackets,
		"slow-links": slowLinks, "slow-clients": slowClients, "kill-coordinator": killCoordinator, "kill-in-move": killInMove,
		"wipe": wipe, "leave-behind": leaveBehind, "flip-bit": flipBit, "flip-key": flipKey,
	}
)

// faultsNamed takes names with commas between them, or none for all.
func faultsNamed(list string) (named []fault) {
	all := slices.Sorted(maps.Keys(faults))
	for name := range strings.SplitSeq(cmp.Or(list, strings.Join(all, ",")), ",") {
		must.Hold(faults[name] != nil, "%q is no fault: give some of %v", name, all)
		named = append(named, faults[name])
	}
	return named
}

func kill(n *nemesis, shard *cluster.Shard) {
	victims := n.minority(shard)
	n.announce("SIGKILL", victims...)
	cluster.Stop(syscall.SIGKILL, victims...)
}

func killShard(n *nemesis, shard *cluster.Shard) {
	n.announce("SIGKILL all of " + shard.Name)
	cluster.Stop(syscall.SIGKILL, shard.Replicas...)
}

func terminate(n *nemesis, shard *cluster.Shard) {
	victims := n.victims(shard, 1)
	n.announce("SIGTERM", victims...)
	cluster.Stop(syscall.SIGTERM, victims...)
}

// switchovers lose the unprepared branches, whose XIDs have been used before.
func switchovers(n *nemesis, _ *cluster.Shard) {
	n.announce("three switchovers in each shard")
	for range 3 {
		for _, shard := range n.cluster.Shards {
			// One that is refused is one fault less.
			_ = n.cluster.Client.Call("POST", shard.Primary().URL+"/v1/admin/switchover", nil, nil)
		}
		time.Sleep(500 * time.Millisecond)
	}
}

func pause(n *nemesis, shard *cluster.Shard) {
	victims := n.minority(shard)
	n.announce("SIGSTOP", victims...)
	for _, victim := range victims {
		victim.Signal(syscall.SIGSTOP)
	}
}

func wipe(n *nemesis, shard *cluster.Shard) {
	victim := n.victims(shard, 1)[0]
	n.announce("wipe", victim)
	replace(victim)
}

func replace(victim *cluster.Replica) {
	cluster.Stop(syscall.SIGKILL, victim)
	must.Do(os.RemoveAll(victim.Folder))
	victim.Start()
}

// leaveBehind keeps a replica away until the events that it lacks are purged, so it needs a clone.
func leaveBehind(n *nemesis, shard *cluster.Shard) {
	victim := n.victims(shard, 1)[0]
	n.announce("cut off until the binlog is purged:", victim)
	network.Cut(cluster.Hosts(victim), cluster.Hosts(cluster.Without(shard.Replicas, victim)...))
	must.Eventually("a purge in "+shard.Name, func() error {
		behind, err := victim.Status()
		if primary, _ := shard.Primary().Status(); err == nil && primary.FirstRetained <= behind.LastEvent+1 {
			return fmt.Errorf("the primary still has event %d", behind.LastEvent+1)
		}
		return err
	})
}

func partition(n *nemesis, shard *cluster.Shard) {
	network.Cut(n.sides("cut off", shard))
}

func deafen(n *nemesis, shard *cluster.Shard) {
	victims, others := n.sides("drop all packets to", shard)
	network.Drop(100, others, victims)
}

func mute(n *nemesis, shard *cluster.Shard) {
	victims, others := n.sides("drop all packets from", shard)
	network.Drop(100, victims, others)
}

func (n *nemesis) sides(what string, shard *cluster.Shard) (victims, others []network.Host) {
	minority := n.minority(shard)
	n.announce(what, minority...)
	return cluster.Hosts(minority...), cluster.Hosts(cluster.Without(n.cluster.Replicas, minority...)...)
}

func splitShards(n *nemesis, _ *cluster.Shard) {
	n.announce("cut east from west")
	network.Cut(cluster.Hosts(n.cluster.East.Replicas...), cluster.Hosts(n.cluster.West.Replicas...))
}

func losePackets(n *nemesis, shard *cluster.Shard) {
	percent := 5 + n.random.IntN(36)
	n.announce(fmt.Sprintf("lose %d%% of the packets to %s", percent, shard.Name))
	network.Drop(percent, cluster.Hosts(n.cluster.Replicas...), cluster.Hosts(shard.Replicas...))
}

func slowLinks(n *nemesis, shard *cluster.Shard) {
	kbits, via := pick(n.random, []int{2_000, 10_000}), pick(n.random, n.cluster.Replicas)
	n.announce(fmt.Sprintf("%d kbit/s out of each replica of %s, and a large transfer via", kbits, shard.Name), via)
	for _, replica := range shard.Replicas {
		replica.Host.Throttle(kbits)
	}
	var sending sync.WaitGroup
	t := n.bank.plan(n.random)
	sending.Go(func() { n.bank.sendWithBallast(t, via) })
	n.cures = append(n.cures, sending.Wait)
}

// slowClients do not read their answers, or never finish their requests.
func slowClients(n *nemesis, shard *cluster.Shard) {
	const pairs = 20
	victim, body := n.victims(shard, 1)[0], bytes.Repeat([]byte(" "), 4<<20)
	n.announce("slow readers and writers at", victim)
	for range pairs {
		reader := must.Get(api.SlowReader(victim.URL + "/v1/tables/" + ballastTable + "/keys"))
		writer := must.Get(api.SlowWriter(victim.URL+"/v1/transactions", body))
		n.cures = append(n.cures, func() { reader.Close() }, func() { writer.Close() })
	}
}

// killCoordinator catches a replica between the two phases. Its transactions prepare on east and
// then stall, since its requests to the home, west, or else the answers to them, are lost.
func killCoordinator(n *nemesis, _ *cluster.Shard) {
	east, west := n.cluster.East, n.cluster.West
	victim := pick(n.random, cluster.Without(east.Replicas, n.primaries[east]))
	senders, receivers, lost := cluster.Hosts(victim), cluster.Hosts(west.Replicas...), "requests"
	if n.random.IntN(2) == 0 {
		senders, receivers, lost = receivers, senders, "answers"
	}
	n.announce("lose the "+lost+" between west and the coordinator", victim)
	network.Drop(100, senders, receivers)
	stalled := false
	for began := time.Now(); !stalled && time.Since(began) < 5*time.Second; time.Sleep(50 * time.Millisecond) {
		status, _ := n.primaries[east].Status()
		stalled = status.Prepared.OldestAgeMs > 300
	}
	log.Printf("SIGKILL the coordinator %s; a prepared branch waits: %t", victim.Name, stalled)
	cluster.Stop(syscall.SIGKILL, victim)
}

// killInMove strikes a primary, or all replicas, shortly after some slots have changed hands and while more are moving.
func killInMove(n *nemesis, shard *cluster.Shard) {
	victims, delay := n.cluster.Replicas, between(n.random, 0, 300*time.Millisecond)
	if n.random.IntN(2) == 0 {
		victims = []*cluster.Replica{n.primaries[shard]}
	}
	before := n.cluster.Owners(shard)
	must.Eventually("slots to move", func() error {
		layout, err := n.cluster.Client.Layout(n.primaries[shard].URL)
		if err == nil && (layout.Moving == nil || must.Get(layout.Owners()) == before) {
			return fmt.Errorf("%s has %+v", shard.Name, layout)
		}
		return err
	})
	time.Sleep(delay)
	n.announce("in a move, SIGKILL", victims...)
	cluster.Stop(syscall.SIGKILL, victims...)
}
