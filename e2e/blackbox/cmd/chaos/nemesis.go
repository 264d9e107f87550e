package main

import (
	"errors"
	"log"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"time"

	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
	"xashard/blackbox/network"
)

// nemesis causes faults in rounds. A round has one fault and often a second on top, and then heals.
type nemesis struct {
	cluster *cluster.Cluster
	links   *network.Network
	load    *load
	bank    *bank
	// cures end what the round has caused, beyond broken links and stopped processes.
	cures []func()
	// random is drawn from in the same order whatever the cluster does, so a seed fixes the schedule.
	random *rand.Rand
	// primaries are as of the start of the round.
	primaries map[*cluster.Shard]*cluster.Replica
}

func newNemesis(c *cluster.Cluster, links *network.Network, load *load, bank *bank, seed uint64) *nemesis {
	return &nemesis{c, links, load, bank, nil, rand.New(rand.NewPCG(seed, 0)), map[*cluster.Shard]*cluster.Replica{}}
}

func (n *nemesis) run(faults []fault, duration time.Duration) {
	stopMending := n.keepMending()
	defer stopMending()
	var deck []fault
	rounds := 0
	for began := time.Now(); time.Since(began) < duration || rounds < len(faults); rounds++ {
		if len(deck) == 0 {
			deck = slices.Clone(faults)
			n.random.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
		}
		n.round(deck[0])
		deck = deck[1:]
	}
	log.Printf("%d rounds of faults are over", rounds)
}

func (n *nemesis) round(first fault) {
	for _, shard := range n.cluster.Shards {
		n.primaries[shard] = shard.Primary()
	}
	n.cause(first)
	if n.random.IntN(2) == 0 {
		time.Sleep(between(n.random, 0, 2*time.Second))
		n.cause(pick(n.random, overlappingFaults))
	}
	time.Sleep(between(n.random, time.Second, 4*time.Second))

	log.Print("heal")
	n.links.Heal()
	for _, replica := range n.cluster.Replicas {
		replica.Signal(syscall.SIGCONT)
	}
	for _, cure := range n.cures {
		cure()
	}
	n.cures = nil
	n.cluster.Settle()
	// Work must go on after every fault, and a history with few successes would prove little.
	enough := n.load.done.Load() + 3*clients
	must.Eventually("clients to succeed again", func() error {
		if n.load.done.Load() < enough {
			return errors.New("too few requests succeed")
		}
		return nil
	})
}

// cause strikes while requests are under way.
func (n *nemesis) cause(f fault) {
	n.load.awaitBeat(n.random)
	f(n, pick(n.random, n.cluster.Shards))
}

// keepMending plays the operator, which changes members while faults last too.
func (n *nemesis) keepMending() (stop func()) {
	stopping := make(chan struct{})
	var running sync.WaitGroup
	for _, shard := range n.cluster.Shards {
		running.Go(func() {
			for {
				select {
				case <-stopping:
					return
				case <-time.After(500 * time.Millisecond):
					_ = shard.Mend() // Faults make it fail. The end of each round checks that it succeeds.
				}
			}
		})
	}
	return func() {
		close(stopping)
		running.Wait()
	}
}

// victims are some replicas of a shard. Two times in three, the primary is one of them.
func (n *nemesis) victims(shard *cluster.Shard, count int) []*cluster.Replica {
	order := n.random.Perm(len(shard.Replicas))
	if n.random.IntN(3) > 0 {
		primary := slices.Index(order, slices.Index(shard.Replicas, n.primaries[shard]))
		order[0], order[primary] = order[primary], order[0]
	}
	var chosen []*cluster.Replica
	for _, index := range order[:count] {
		chosen = append(chosen, shard.Replicas[index])
	}
	return chosen
}

// minority is from one victim up to as many as the shard can lose.
func (n *nemesis) minority(shard *cluster.Shard) []*cluster.Replica {
	return n.victims(shard, 1+n.random.IntN(len(shard.Replicas)/2))
}

func (n *nemesis) announce(what string, replicas ...*cluster.Replica) {
	for _, replica := range replicas {
		what += " " + replica.Name
		if replica == n.primaries[n.cluster.East] || replica == n.primaries[n.cluster.West] {
			what += " (primary)"
		}
	}
	log.Print(what)
}
