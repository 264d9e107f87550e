package main

import (
	"fmt"

	"xashard/blackbox/cluster"
)

// baseline compares two builds. The baseline's `xashard bench` loads both, so only the replicas differ.
func (b *bench) baseline() {
	if b.baselineBinary == "" {
		fmt.Println("Nothing to compare with: set E2E_BASELINE to another build of xashard.")
		return
	}
	ours := b.start(cluster.Options{CommandLine: b.baselineBinary})
	defer ours.Remove()
	theirs := b.start(cluster.Options{Binary: b.baselineBinary, PortOffset: 10})
	defer theirs.Remove()
	// Other work on the machine moves this far less than it moves the rate.
	spentSeconds, branches := map[*cluster.Cluster]float64{}, map[*cluster.Cluster]float64{}
	microsOf := func(c *cluster.Cluster) samples { return samples{1e6 * spentSeconds[c] / branches[c]} }
	rateOf := func(c *cluster.Cluster) func() float64 {
		c.Bench(b.branchLoad(usualClients))
		return func() float64 {
			before := cpuSeconds(c.Replicas...)
			run := c.Bench(b.branchLoad(usualClients))
			spentSeconds[c] += cpuSeconds(c.Replicas...) - before
			branches[c] += run.Rate * run.Seconds
			return run.Rate
		}
	}
	baseRates, rates := b.inTurns(rateOf(theirs), rateOf(ours))
	basePeak, peak := samples{mostMemory(theirs, "VmHWM")}, samples{mostMemory(ours, "VmHWM")}
	baseRates.print(fmt.Sprintf("The baseline, clients: %d", usualClients), 0, "branches/s")
	basePeak.print("  peak memory of the largest replica", 1, "MiB")
	microsOf(theirs).print("  processor time of all replicas for a branch", 0, "µs")
	rates.print("This build", 0, "branches/s")
	peak.print("  peak memory of the largest replica", 1, "MiB")
	microsOf(ours).print("  processor time of all replicas for a branch", 0, "µs")
	printRatio("Rate beside the baseline's", rates, baseRates)
	printRatio("Processor time beside the baseline's", microsOf(ours), microsOf(theirs))
	printRatio("Peak memory beside the baseline's", peak, basePeak)
}
