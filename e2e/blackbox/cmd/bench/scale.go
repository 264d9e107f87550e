package main

import (
	"errors"
	"fmt"
	"syscall"
	"time"

	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

const (
	// Fewer than elsewhere, since each spans a checkpoint.
	turns = 3
	// A restart replays all since the last checkpoint, so both sizes must have as much of that.
	// A few more branches would bring on the next checkpoint.
	replayedBranches = 100_000
	// Long enough for a checkpoint to begin writing, and too short for it to end.
	intoCheckpoint = 100 * time.Millisecond
)

// size is a shard with one number of keys, and what was measured on it.
type size struct {
	*cluster.Cluster
	load cluster.Load

	rates, restarts, restartsInCheckpoint samples
	peakMiB                               float64
}

func (b *bench) scale() {
	small, large := b.fill(b.keys, 0), b.fill(10*b.keys, 10)
	defer small.Remove()
	defer large.Remove()
	for range turns {
		small.measureRate(max(1, b.longSeconds/turns))
		large.measureRate(max(1, b.longSeconds/turns))
	}
	for range turns {
		small.measureRestarts()
		large.measureRestarts()
	}
	for _, s := range []*size{small, large} {
		s.rates.print(fmt.Sprintf("Rate with %d keys", s.load.Accounts), 0, "branches/s")
		samples{s.peakMiB}.print("  peak memory of the largest replica", 1, "MiB")
		s.restarts.print("  restart, until caught up", 3, "s")
		s.restartsInCheckpoint.print("  the same when killed in a checkpoint", 3, "s")
	}
	printRatio("Rate of the larger beside the smaller", large.rates, small.rates)
	printRatio("Restart of the larger beside the smaller", large.restarts, small.restarts)
	printRatio("  when killed in a checkpoint", large.restartsInCheckpoint, small.restartsInCheckpoint)
}

func (b *bench) fill(keys, portOffset int) *size {
	s := &size{Cluster: b.start(cluster.Options{PortOffset: portOffset}), load: b.branchLoad(usualClients)}
	s.load.Accounts, s.load.Seconds = keys, 1
	s.Bench(s.load)
	s.Checkpoint()
	return s
}

// measureRate counts the time of a last checkpoint too, so that no work is left unpaid.
func (s *size) measureRate(seconds int) {
	s.load.Seconds = seconds
	run := s.Bench(s.load)
	s.rates = append(s.rates, run.Rate*run.Seconds/(run.Seconds+secondsOf(s.Checkpoint)))
}

func (s *size) measureRestarts() {
	load := s.load
	load.Seconds, load.Count = int(must.Patience.Seconds()), replayedBranches
	s.Bench(load)
	s.peakMiB = max(s.peakMiB, mostMemory(s.Cluster, "VmHWM"))
	others := cluster.Without(s.Replicas, s.East.Primary())
	s.restarts = append(s.restarts, restartSeconds(s.Cluster, others[0]))
	// Its answer is lost with the process.
	go others[1].Checkpoint()
	time.Sleep(intoCheckpoint)
	s.restartsInCheckpoint = append(s.restartsInCheckpoint, restartSeconds(s.Cluster, others[1]))
	s.Checkpoint()
}

func restartSeconds(c *cluster.Cluster, replica *cluster.Replica) float64 {
	applied := must.Get(c.East.Primary().Status()).Applied
	cluster.Stop(syscall.SIGKILL, replica)
	seconds := secondsOf(func() {
		replica.Start()
		must.Eventually(replica.Name+" to catch up", func() error {
			status, err := replica.Status()
			if err == nil && (!status.Ready || status.Applied < applied) {
				return errors.New("it is behind")
			}
			return err
		})
	})
	replayed := applied - must.Get(replica.Status()).Checkpoint
	must.Hold(replayed >= 2*replayedBranches, "a checkpoint ended before the kill, so %s replayed only %d events", replica.Name, replayed)
	return seconds
}
