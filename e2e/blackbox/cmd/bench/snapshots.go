package main

import (
	"fmt"
	"sync"
	"sync/atomic"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

// snapshots compares transfers beside a client that audits without pause with transfers alone.
func (b *bench) snapshots() {
	c, load := b.startTransfers()
	defer c.Remove()
	url := c.East.Primary().URL
	total := audit(c, url)
	var audits samples
	alone, audited := b.inTurns(func() float64 { return c.Bench(load).Rate }, func() float64 {
		var isOver atomic.Bool
		var auditor sync.WaitGroup
		auditor.Go(func() {
			for !isOver.Load() {
				audits = append(audits, secondsOf(func() {
					found := audit(c, url)
					must.Hold(found == total, "an audit found %d, not %d", found, total)
				}))
			}
		})
		defer auditor.Wait()
		defer isOver.Store(true)
		return c.Bench(load).Rate
	})
	alone.print("Transfers across two shards", 0, "transactions/s")
	audited.print("  beside an auditor", 0, "transactions/s")
	printRatio("  with beside without", audited, alone)
	audits.print(fmt.Sprintf("One of %d audits of %d rows, which all added up", len(audits), 2*b.accounts), 2, "s")
	samples{mostMemory(c, "VmHWM")}.print("Peak memory of a replica", 1, "MiB")
}

// audit sums all balances at one snapshot.
func audit(c *cluster.Cluster, url string) (total int64) {
	client := c.Client.Within(must.Patience)
	var taken struct{ Snapshot string }
	must.Do(client.Call("POST", url+"/v1/snapshots", nil, &taken))
	for _, shard := range []string{c.East.Name, c.West.Name} {
		for after, more := "", true; more; {
			var page struct {
				Rows []struct {
					Key   string
					Value int64
				}
				More bool
			}
			query := fmt.Sprintf("?shard=%s&snapshot=%s&after=%s", shard, taken.Snapshot, after)
			must.Do(client.Call("GET", url+"/v1/tables/bench/keys"+query, nil, &page))
			for _, row := range page.Rows {
				total, after = total+row.Value, row.Key
			}
			more = page.More
		}
	}
	must.Do(client.Call("DELETE", url+"/v1/snapshots/"+taken.Snapshot, api.Object{}, nil))
	return total
}
