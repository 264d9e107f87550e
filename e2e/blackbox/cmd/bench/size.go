package main

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"

	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

func (b *bench) idle() {
	c := b.start(cluster.Options{})
	defer c.Remove()
	primary := c.East.Primary()
	before := cpuSeconds(primary)
	waited := secondsOf(func() { time.Sleep(time.Duration(b.seconds) * time.Second) })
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

// mostMemory is the largest value, in MiB, that any replica has in this field of its process status.
func mostMemory(c *cluster.Cluster, field string) (most float64) {
	for _, replica := range c.Replicas {
		_, rest, _ := strings.Cut(string(must.Get(os.ReadFile(fmt.Sprintf("/proc/%d/status", replica.Pid())))), field+":")
		var kib float64
		must.Get(fmt.Sscan(rest, &kib))
		most = max(most, kib/1024)
	}
	return most
}

func cpuSeconds(replica *cluster.Replica) float64 {
	const userTicksField, ticksPerSecond = 13, 100
	fields := strings.Fields(string(must.Get(os.ReadFile(fmt.Sprintf("/proc/%d/stat", replica.Pid())))))
	var user, system float64
	must.Get(fmt.Sscan(strings.Join(fields[userTicksField:], " "), &user, &system))
	return (user + system) / ticksPerSecond
}
