package main

import (
	"fmt"
	"slices"

	"xashard/blackbox/cluster"
)

const usualClients = 64

func (b *bench) rate() {
	postgres, mariadb, c := b.startPeer("postgres"), b.startPeer("mariadb"), b.start(cluster.Options{})
	defer postgres.stop()
	defer mariadb.stop()
	defer c.Remove()
	c.Bench(b.branchLoad(usualClients))
	for _, clients := range []int{1, usualClients, 256} {
		var ours, ofPostgres, ofMariadb figures
		for range b.repeats {
			var runs [3]cluster.Throughput
			b.undisturbed(func() {
				runs = [3]cluster.Throughput{postgres.run(clients), c.Bench(b.branchLoad(clients)), mariadb.run(clients)}
			})
			ofPostgres.add(runs[0])
			ours.add(runs[1])
			ofMariadb.add(runs[2])
		}
		ofPostgres.print(postgres.name, clients)
		ofMariadb.print(mariadb.name, clients)
		ours.print("xashard", clients)
		faster := ofPostgres
		if ofMariadb.rates.median() > faster.rates.median() {
			faster = ofMariadb
		}
		printRatio("  rate beside the faster peer's", ours.rates, faster.rates)
		printRatio("  latency beside the faster peer's", ours.meansMs, faster.meansMs)
		ours.lagsMs.print("  replica lag when the load stops", 1, "ms")
	}
}

func (b *bench) tail() {
	postgres, mariadb, c := b.startPeer("postgres"), b.startPeer("mariadb"), b.start(cluster.Options{})
	defer postgres.stop()
	defer mariadb.stop()
	defer c.Remove()
	peersMeansMs := func() samples {
		return samples{postgres.run(usualClients).MeanMs, mariadb.run(usualClients).MeanMs}
	}
	load := b.branchLoad(usualClients)
	load.Seconds = b.longSeconds
	var before, after samples
	var run cluster.Throughput
	b.undisturbed(func() { before, run, after = peersMeansMs(), c.Bench(load), peersMeansMs() })
	lowest := samples{slices.Min(slices.Concat(before, after))}
	samples{run.Rate}.print(fmt.Sprintf("Rate over %d s", load.Seconds), 0, "branches/s")
	samples{run.P99Ms}.print("p99 latency", 2, "ms")
	lowest.print("Lowest mean latency of a peer, before or after", 2, "ms")
	printRatio("p99 beside that", samples{run.P99Ms}, lowest)
}

func (b *bench) transfers() {
	c := b.start(cluster.Options{West: 3})
	defer c.Remove()
	rate := func(workload string) float64 {
		load := b.branchLoad(usualClients)
		load.Workload = workload
		return c.Bench(load).Rate
	}
	branches, transfers := b.inTurns(
		func() float64 { return rate("branches") },
		func() float64 { return rate("transfers") })
	branches.print("On one shard", 0, "branches/s")
	transfers.print("Across two shards", 0, "transfers/s")
	printRatio("Transfers beside branches", transfers, branches)
}

func (b *bench) tls() {
	rate := func(options cluster.Options) float64 {
		c := b.start(options)
		defer c.Remove()
		return c.Bench(b.branchLoad(usualClients)).Rate
	}
	plain, secure := b.inTurns(
		func() float64 { return rate(cluster.Options{}) },
		func() float64 { return rate(cluster.Options{Credentials: b.credentials}) })
	plain.print("Without TLS and token", 0, "branches/s")
	secure.print("With both", 0, "branches/s")
	printRatio("With beside without", secure, plain)
}
