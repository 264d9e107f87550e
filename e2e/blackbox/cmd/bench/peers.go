package main

import (
	"bytes"
	"fmt"
	"math"
	"strconv"

	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

var peerNames = []string{"postgres", "mariadb"}

// measurePeers runs each peer with those numbers of clients that it has not run with yet.
func (b *bench) measurePeers(clientCounts ...int) {
	var runs []string
	for _, clients := range clientCounts {
		if b.peers[clients] == nil {
			b.peers[clients] = map[string]figures{}
			for range b.repeats {
				runs = append(runs, strconv.Itoa(clients))
			}
		}
	}
	if len(runs) == 0 {
		return
	}
	for _, peer := range peerNames {
		arguments := append([]string{peer, strconv.Itoa(b.accounts), strconv.Itoa(b.seconds)}, runs...)
		for line := range bytes.Lines(must.Get(cluster.Output(b.branchRate, arguments...))) {
			var clients int
			var run cluster.Throughput
			_, err := fmt.Sscan(string(line), &clients, &run.Rate, &run.MeanMs)
			must.Hold(err == nil && run.Rate > 0, "%s gave no figures (%q): run for longer, on a quiet machine", peer, line)
			f := b.peers[clients][peer]
			f.add(run)
			b.peers[clients][peer] = f
		}
	}
}

// bestOfPeers is the highest rate and the lowest mean latency of any peer.
func (b *bench) bestOfPeers(clients int) (rate, meanMs float64) {
	meanMs = math.Inf(1)
	for _, f := range b.peers[clients] {
		rate, meanMs = max(rate, f.rates.median()), min(meanMs, f.meansMs.median())
	}
	return rate, meanMs
}
