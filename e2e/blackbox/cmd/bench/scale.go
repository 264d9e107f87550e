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
	// A restart replays all since the last checkpoint, so both sizes must have as much of that.
	// A few more branches would bring on the next checkpoint.
	replayedBranches = 100_000
	// Long enough for a checkpoint to begin writing, and too short for it to end.
	intoCheckpoint = 100 * time.Millisecond
)

// atSize is what was measured with one number of keys.
type atSize struct{ rates, restarts, restartsInCheckpoint samples }

func (b *bench) scale() {
	small, large := b.measureSize(b.keys), b.measureSize(10*b.keys)
	printRatio("Rate of the larger beside the smaller", large.rates.median(), small.rates.median())
	printRatio("Restart of the larger beside the smaller", large.restarts.median(), small.restarts.median())
	printRatio("  when killed in a checkpoint", large.restartsInCheckpoint.median(), small.restartsInCheckpoint.median())
}

func (b *bench) measureSize(keys int) (measured atSize) {
	c := b.start(cluster.Options{})
	defer c.Remove()
	load := b.branchLoad(usualClients)
	load.Accounts = keys
	load.Seconds = b.longSeconds
	measured.rates = samples{c.Bench(load).Rate}
	measured.rates.print(fmt.Sprintf("Rate with %d keys, over %d s", keys, load.Seconds), 0, "branches/s")

	load.Seconds, load.Count = int(must.Patience.Seconds()), replayedBranches
	peak := 0.0
	for range b.repeats {
		for _, replica := range c.Replicas {
			must.Do(replica.Checkpoint())
		}
		c.Bench(load)
		peak = max(peak, mostMemory(c, "VmHWM"))
		others := cluster.Without(c.Replicas, c.East.Primary())
		measured.restarts = append(measured.restarts, restartSeconds(c, others[0]))
		// Its answer is lost with the process.
		go others[1].Checkpoint()
		time.Sleep(intoCheckpoint)
		measured.restartsInCheckpoint = append(measured.restartsInCheckpoint, restartSeconds(c, others[1]))
	}
	samples{peak}.print("  peak memory of the largest replica", 1, "MiB")
	measured.restarts.print("  restart, until caught up", 3, "s")
	measured.restartsInCheckpoint.print("  the same when killed in a checkpoint", 3, "s")
	return measured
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
