package main

import (
	"fmt"
	"strings"

	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

// idempotency compares one-request transactions that have a key each with those that have none.
func (b *bench) idempotency() {
	for _, load := range []struct {
		workload, name string
		west           int
	}{{"transactions", "On one shard", 0}, {"transfers", "Across two shards", 3}} {
		c := b.start(cluster.Options{West: load.west})
		// With a checkpoint, so that the plain run does not pay for storing the other's keys.
		rateOf := func(workload string) func() float64 {
			return func() float64 {
				branches := b.branchLoad(usualClients)
				branches.Workload = workload
				run := c.Bench(branches)
				return run.Rate * run.Seconds / (run.Seconds + secondsOf(c.Checkpoint))
			}
		}
		// The first run loads the accounts.
		rateOf(load.workload)()
		plain, keyed := b.inTurns(rateOf(load.workload), rateOf("keyed-"+load.workload))
		c.Remove()
		plain.print(load.name, 0, "transactions/s")
		keyed.print("  with an Idempotency-Key", 0, "transactions/s")
		printRatio("  with beside without", keyed, plain)
	}
}

// kept runs the same load without keys too, since that fills caches and buffers as well.
func (b *bench) kept() {
	plain, keyed := b.start(cluster.Options{}), b.start(cluster.Options{PortOffset: 10})
	defer plain.Remove()
	defer keyed.Remove()
	useOldestKey := func(value string) error {
		_, err := cluster.Output(b.binary, "put", "t", "k", value, "--idempotency-key", "oldest", "--url", keyed.East.Primary().URL)
		return err
	}
	must.Do(useOldestKey("1"))
	peakAfter := func(c *cluster.Cluster, workload string, count int) samples {
		load := b.branchLoad(usualClients)
		load.Workload, load.Seconds, load.Count = workload, 3600, count
		c.Bench(load)
		c.Checkpoint()
		return samples{mostMemory(c, "VmHWM")}
	}
	var peaks, plainPeaks []samples
	done := 0
	for _, total := range []int{b.keptKeys, 10 * b.keptKeys} {
		peak, plainPeak := peakAfter(keyed, "keyed-transactions", total-done), peakAfter(plain, "transactions", total-done)
		peaks, plainPeaks, done = append(peaks, peak), append(plainPeaks, plainPeak), total
		peak.print(fmt.Sprintf("Peak memory of a replica with %d keys kept", total), 1, "MiB")
		plainPeak.print("  after as many transactions without keys", 1, "MiB")
	}
	printRatio("Growth with ten times the keys", peaks[1], peaks[0])
	printRatio("  without keys", plainPeaks[1], plainPeaks[0])
	err := useOldestKey("2")
	must.Hold(err != nil && strings.Contains(err.Error(), "XAER_DUPID"), "the oldest key was not kept: %v", err)
}
