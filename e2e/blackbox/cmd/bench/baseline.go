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
	rateOf := func(c *cluster.Cluster) func() float64 {
		c.Bench(b.branchLoad(usualClients))
		return func() float64 { return c.Bench(b.branchLoad(usualClients)).Rate }
	}
	baseRates, rates := b.inTurns(rateOf(theirs), rateOf(ours))
	basePeak, peak := samples{mostMemory(theirs, "VmHWM")}, samples{mostMemory(ours, "VmHWM")}
	baseRates.print(fmt.Sprintf("The baseline, clients: %d", usualClients), 0, "branches/s")
	basePeak.print("  peak memory of the largest replica", 1, "MiB")
	rates.print("This build", 0, "branches/s")
	peak.print("  peak memory of the largest replica", 1, "MiB")
	printRatio("Rate beside the baseline's", rates, baseRates)
	printRatio("Peak memory beside the baseline's", peak, basePeak)
}
