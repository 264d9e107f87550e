package main

import (
	"log"
	"path/filepath"
	"time"

	"github.com/anishathalye/porcupine"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/history"
	"xashard/blackbox/must"
	"xashard/blackbox/network"
)

// checkStaleReadsAreRejected shows that recorder and checker can fail. A replica is cut off, a key
// is written, and that replica is read: first in the usual way, then with consistency=stale.
func checkStaleReadsAreRejected(c *cluster.Cluster, links *network.Network, folder string) {
	r := newRegisters(c, filepath.Join(folder, "stale.jsonl"))
	unusedGroup := history.Transaction{Group: 1 << 30}
	behind := c.East.Follower()
	others := cluster.Without(c.East.Replicas, behind)
	network.Cut(cluster.Hosts(behind), cluster.Hosts(others...))
	untilDone("a write", func() api.Outcome { return r.put(unusedGroup, others[0], 0) })

	r.get(unusedGroup, behind, 0, "linearizable")
	must.Hold(len(history.Check(r.history, time.Minute)) == 0, "a replica that was cut off served an old value")

	untilDone("a stale read", func() api.Outcome { return r.get(unusedGroup, behind, 0, "stale") })
	verdicts := history.Check(r.history, time.Minute)
	must.Hold(len(verdicts) == 1 && verdicts[0].Result == porcupine.Illegal, "the checker accepts a stale read")
	must.Do(verdicts[0].Draw(filepath.Join(folder, "stale.html")))
	log.Print("the checker rejects a history with a stale read, as it should")

	links.Heal()
	c.Settle()
}
