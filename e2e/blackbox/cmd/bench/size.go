package main

import (
	"fmt"
	"syscall"
	"time"

	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

// By then the threads that formed the shard have ended.
const idleAfter = 12 * time.Second

func (b *bench) idle() {
	c := b.start(cluster.Options{})
	defer c.Remove()
	primary := c.East.Primary()
	time.Sleep(idleAfter)
	before := cpuSeconds(primary)
	waited := secondsOf(func() { time.Sleep(time.Duration(b.seconds*b.repeats) * time.Second) })
	samples{100 * (cpuSeconds(primary) - before) / waited}.print("Processor time of an idle primary", 2, "% of a core")
	samples{mostMemory(c, "VmRSS")}.print("Memory of the largest idle replica", 1, "MiB")
}

func (b *bench) prepared() {
	c := b.start(cluster.Options{West: 3})
	defer c.Remove()
	c.LeavePrepared(b.branches)

	var url string
	list := func(expected int) {
		must.Eventually("the list of branches", func() error {
			branches, err := c.Client.Recover(url)
			must.Hold(err != nil || len(branches) == expected, "%d branches are listed, not %d", len(branches), expected)
			return err
		})
	}
	var listings, recoveries samples
	for range b.repeats {
		url = c.East.Primary().URL
		listings = append(listings, secondsOf(func() { list(b.branches) }))
		cluster.Stop(syscall.SIGKILL, c.East.Replicas...)
		recoveries = append(recoveries, secondsOf(func() {
			for _, replica := range c.East.Replicas {
				replica.Start()
			}
			list(b.branches)
		}))
		c.Settle()
	}
	listings.print(fmt.Sprintf("Listing %d prepared branches", b.branches), 3, "s")
	recoveries.print("From SIGKILL of all replicas to the whole list", 3, "s")
	samples{secondsOf(func() { must.Do(c.Resolve(c.East)) })}.print("Sweeping them", 3, "s")
	list(0)
}
