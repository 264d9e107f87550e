package main

import (
	"fmt"
	"slices"
	"time"
)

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

// ratios compares each value with the base that was measured next to it, since the machine's speed drifts.
func ratios(values, bases samples) (each samples) {
	for i, value := range values {
		each = append(each, value/bases[i])
	}
	return each
}

func printRatio(name string, values, bases samples) { ratios(values, bases).print(name, 2, "times") }

func secondsOf(work func()) float64 {
	began := time.Now()
	work()
	return time.Since(began).Seconds()
}
