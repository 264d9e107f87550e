// Gaps measures for how long a client cannot write when a primary goes. e2e/chaos starts it.
package main

import (
	"flag"
	"fmt"
	"log"
	"os"
	"slices"
	"syscall"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
	"xashard/blackbox/network"
)

func main() {
	binary := flag.String("binary", "", "the xashard to measure")
	repeats := flag.Int("repeats", 5, "how often to measure each gap")
	seconds := flag.Int("seconds", 15, "how long to count elections under full load")
	flag.Parse()
	must.Hold(flag.NArg() == 0, "%q is no option: see --help", flag.Arg(0))
	must.Hold(*repeats > 0 && *seconds > 0, "--repeats and --seconds must be 1 or more")

	folder := must.Get(os.MkdirTemp("/var/tmp", "xashard-gaps."))
	log.Printf("logs are in %s", folder)
	links := network.New()
	c := cluster.Start(cluster.Options{Binary: *binary, Folder: folder, East: 3, West: 3, Network: links})

	report := func(name string, measure func() time.Duration) {
		var gaps []time.Duration
		for range *repeats {
			gaps = append(gaps, measure())
			links.Heal()
			c.Settle()
		}
		slices.Sort(gaps)
		fmt.Printf("%-42s median %.3f s, longest %.3f s\n", name, gaps[len(gaps)/2].Seconds(), slices.Max(gaps).Seconds())
	}
	reportGap := func(name string, fault func(primary *cluster.Replica)) {
		report(name, func() time.Duration { return writeGap(c, fault) })
	}
	reportGap("Switchover", func(primary *cluster.Replica) {
		must.Do(c.Client.Call("POST", primary.URL+"/v1/admin/switchover", nil, nil))
	})
	reportGap("SIGTERM to the primary", func(primary *cluster.Replica) { cluster.Stop(syscall.SIGTERM, primary) })
	reportGap("SIGKILL to the primary", func(primary *cluster.Replica) { cluster.Stop(syscall.SIGKILL, primary) })
	reportGap("The primary goes silent", func(primary *cluster.Replica) { primary.Host.Silence() })
	report("A waiter on a dead coordinator's branch", func() time.Duration { return waitOnAbandonedBranch(c) })

	load := cluster.Load{Workload: "branches", Clients: 256, Seconds: *seconds, Accounts: 100_000}
	var rate float64
	elections := c.East.ElectionsDuring(func() { rate = c.Bench(load).Rate })
	fmt.Printf("%-42s %d in %d s, at %.0f branches a second\n", "Elections under full load", elections, *seconds, rate)
	c.Remove()
}

// waitOnAbandonedBranch leaves what a coordinator leaves that dies before its decision, and times
// a write of the branch's key.
func waitOnAbandonedBranch(c *cluster.Cluster) time.Duration {
	url, write := c.East.Primary().URL, api.Op{Op: "put", Table: "gaps", Key: "held", Value: 1}
	must.Do(c.Client.Prepare(url, api.NewGtrid()+",east", write, c.West.Home()))
	began := time.Now()
	must.Get(c.Client.Transact(url, []api.Op{write}))
	return time.Since(began)
}
