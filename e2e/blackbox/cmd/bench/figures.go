package main

import (
	"fmt"
	"slices"
	"time"

	"xashard/blackbox/cluster"
)

// figures are the repeated runs of one load.
type figures struct{ rates, meansMs, lagsMs samples }

func (f *figures) add(run cluster.Throughput) {
	f.rates, f.meansMs = append(f.rates, run.Rate), append(f.meansMs, run.MeanMs)
	if run.LagMs != nil {
		f.lagsMs = append(f.lagsMs, *run.LagMs)
	}
}

func (f figures) print(system string, clients int) {
	f.rates.print(fmt.Sprintf("%s, clients: %d", system, clients), 0, "branches/s")
	f.meansMs.print("  mean latency", 2, "ms")
}

type samples []float64

func (s samples) median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[(len(s)-1)/2] + sorted[len(s)/2]) / 2
}

// print shows the median, and the range if there is one.
func (s samples) print(name string, decimals int, unit string) {
	fmt.Printf("%-52s %10.*f %s", name, decimals, s.median(), unit)
	if len(s) > 1 {
		fmt.Printf("  (%.*f to %.*f)", decimals, slices.Min(s), decimals, slices.Max(s))
	}
	fmt.Println()
}

// printRatio compares each value with the base that was measured next to it, since the machine's speed drifts.
func printRatio(name string, values, bases samples) {
	var ratios samples
	for i, value := range values {
		ratios = append(ratios, value/bases[i])
	}
	ratios.print(name, 2, "times")
}

func secondsOf(work func()) float64 {
	began := time.Now()
	work()
	return time.Since(began).Seconds()
}
