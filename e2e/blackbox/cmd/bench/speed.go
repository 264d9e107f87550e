package main

import (
	"fmt"

	"xashard/blackbox/cluster"
)

const usualClients = 64

func (b *bench) rate() {
	c := b.start(cluster.Options{})
	defer c.Remove()
	c.Bench(b.branchLoad(usualClients))
	for _, clients := range []int{1, usualClients, 256} {
		var rates, meansMs, lagsMs samples
		for range b.repeats {
			var run cluster.Throughput
			b.undisturbed(func() { run = c.Bench(b.branchLoad(clients)) })
			rates, meansMs, lagsMs = append(rates, run.Rate), append(meansMs, run.MeanMs), append(lagsMs, *run.LagMs)
		}
		rates.print(fmt.Sprint("Clients: ", clients), 0, "branches/s")
		meansMs.print("  mean latency", 2, "ms")
		lagsMs.print("  replica lag when the load stops", 1, "ms")
	}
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
