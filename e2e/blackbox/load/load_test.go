package load

import (
	"testing"
	"time"
)

func TestOneStallDelaysAllThatFellDueDuringIt(t *testing.T) {
	stall := 400 * time.Millisecond
	latencies := Open([]Transaction{func() { time.Sleep(stall); stall = 0 }}, 100*time.Millisecond, 1000)
	if len(latencies) != 100 || latencies.Ms(0.5) < 200 {
		t.Fatalf("%d transactions have a median of %.0f ms", len(latencies), latencies.Ms(0.5))
	}
}

func TestAClosedLoopReportsEveryTransactionButRatesOnlyThoseInTime(t *testing.T) {
	rate, latencies := Closed([]Transaction{func() { time.Sleep(20 * time.Millisecond) }}, 10*time.Millisecond)
	if rate != 0 || len(latencies) != 1 {
		t.Fatalf("the rate is %v, of %d transactions", rate, len(latencies))
	}
}

func TestAPercentileIsTheLeastLatencyThatCoversItsShare(t *testing.T) {
	var latencies Latencies
	for ms := 200; ms > 0; ms-- {
		latencies = append(latencies, time.Duration(ms)*time.Millisecond)
	}
	if median, tail := latencies.Ms(0.5), latencies.Ms(0.99); median != 100 || tail != 198 {
		t.Fatalf("the median is %v, and the 99th percentile %v", median, tail)
	}
}

func TestTheMostFrequentOf100000KeysGetsAThirteenthOfTheDraws(t *testing.T) {
	keys, draws := NewZipf(100_000), make([]int, 100_000)
	for range 100_000 {
		draws[keys.Key()]++
	}
	// 1 over the sum of rank^-0.99 is 7.83%, and the margin is seven standard deviations.
	if draws[0] < 7230 || draws[0] > 8430 {
		t.Fatalf("it got %d", draws[0])
	}
}
