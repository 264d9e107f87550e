package main

import (
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

const (
	answerWait = 500 * time.Millisecond
	pause      = 5 * time.Millisecond
	// calmWrites are acknowledged before the fault, and again after it.
	calmWrites = 50
)

// writeGap is the longest time between two acknowledged writes of one client. It writes to the
// primary, and turns to the next replica after an error or half a second of silence.
func writeGap(c *cluster.Cluster, fault func(primary *cluster.Replica)) (gap time.Duration) {
	client, replicas, primary := c.Client.Within(answerWait), c.East.Replicas, c.East.Primary()
	next := slices.Index(replicas, primary)
	var last time.Time
	write := func() {
		for began := time.Now(); ; next++ {
			time.Sleep(pause)
			err := client.Call("PUT", api.KeyURL(replicas[next%len(replicas)].URL, "gaps", "written"), 1, nil)
			if must.Get(api.OutcomeOf(err)) == api.Done {
				break
			}
			must.Hold(time.Since(began) < must.Patience, "writes never resumed: %v", err)
		}
		gap, last = max(gap, time.Since(last)), time.Now()
	}

	// A random number, so that the fault does not always meet the heartbeat in the same phase.
	for range calmWrites + rand.IntN(calmWrites) {
		write()
	}
	gap = 0
	var caused atomic.Bool
	go func() {
		fault(primary)
		caused.Store(true)
	}()
	for !caused.Load() {
		write()
	}
	for range calmWrites {
		write()
	}
	return gap
}
