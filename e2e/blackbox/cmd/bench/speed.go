package main

import (
	"fmt"

	"xashard/blackbox/cluster"
)

const usualClients = 64

func (b *bench) rate() {
	clientCounts := []int{1, usualClients, 256}
	b.measurePeers(clientCounts...)
	c := b.start(cluster.Options{})
	defer c.Remove()
	for _, clients := range clientCounts {
		ours := b.measure(c, b.branchLoad(clients))
		show := func(system string, f figures) {
			name := fmt.Sprintf("%s, clients: %d", system, clients)
			f.rates.print(name, 0, "branches/s")
			f.meansMs.print("  mean latency", 2, "ms")
		}
		for _, peer := range peerNames {
			show(peer, b.peers[clients][peer])
		}
		show("xashard", ours)
		rate, meanMs := b.bestOfPeers(clients)
		printRatio("  rate beside the faster peer's", ours.rates.median(), rate)
		printRatio("  latency beside the faster peer's", ours.meansMs.median(), meanMs)
		ours.lagsMs.print("  replica lag when the load stops", 1, "ms")
	}
}

func (b *bench) tail() {
	b.measurePeers(usualClients)
	c := b.start(cluster.Options{})
	defer c.Remove()
	load := b.branchLoad(usualClients)
	load.Seconds = b.longSeconds
	run := c.Bench(load)
	_, meanMs := b.bestOfPeers(usualClients)
	samples{run.Rate}.print(fmt.Sprintf("Rate over %d s", load.Seconds), 0, "branches/s")
	samples{run.P99Ms}.print("p99 latency", 2, "ms")
	samples{meanMs}.print("Mean latency of the faster peer", 2, "ms")
	printRatio("p99 beside that", run.P99Ms, meanMs)
}

func (b *bench) transfers() {
	c := b.start(cluster.Options{West: 3})
	defer c.Remove()
	rate := func(workload string) float64 {
		load := b.branchLoad(usualClients)
		load.Workload = workload
		return c.Bench(load).Rate
	}
	// The two take turns, since the machine's speed drifts.
	var branches, transfers samples
	for range b.repeats {
		branches, transfers = append(branches, rate("branches")), append(transfers, rate("transfers"))
	}
	branches.print("On one shard", 0, "branches/s")
	transfers.print("Across two shards", 0, "transfers/s")
	printRatio("Transfers beside branches", transfers.median(), branches.median())
}

func (b *bench) tls() {
	rate := func(options cluster.Options) float64 {
		c := b.start(options)
		defer c.Remove()
		return c.Bench(b.branchLoad(usualClients)).Rate
	}
	var plain, secure samples
	for range b.repeats {
		plain = append(plain, rate(cluster.Options{}))
		secure = append(secure, rate(cluster.Options{Credentials: b.credentials}))
	}
	plain.print("Without TLS and token", 0, "branches/s")
	secure.print("With both", 0, "branches/s")
	printRatio("With beside without", secure.median(), plain.median())
}
