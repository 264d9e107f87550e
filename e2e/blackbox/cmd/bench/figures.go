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

func (b *bench) measure(c *cluster.Cluster, load cluster.Load) (f figures) {
	for range b.repeats {
		f.add(c.Bench(load))
	}
	return f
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

func printRatio(name string, value, base float64) {
	samples{value / base}.print(name, 2, "times")
}

func secondsOf(work func()) float64 {
	began := time.Now()
	work()
	return time.Since(began).Seconds()
}
