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
	load.Seconds = b.tailSeconds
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
	load := b.branchLoad(usualClients)
	branches := b.measure(c, load).rates
	load.Workload = "transfers"
	transfers := b.measure(c, load).rates
	branches.print("On one shard", 0, "branches/s")
	transfers.print("Across two shards", 0, "transfers/s")
	printRatio("Transfers beside branches", transfers.median(), branches.median())
}

func (b *bench) tls() {
	rates := func(options cluster.Options) samples {
		c := b.start(options)
		defer c.Remove()
		return b.measure(c, b.branchLoad(usualClients)).rates
	}
	plain, secure := rates(cluster.Options{}), rates(cluster.Options{Credentials: b.credentials})
	plain.print("Without TLS and token", 0, "branches/s")
	secure.print("With both", 0, "branches/s")
	printRatio("With beside without", secure.median(), plain.median())
}
