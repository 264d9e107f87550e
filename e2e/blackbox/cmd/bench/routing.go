package main

import (
	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

// routing compares a sharded table with a plain one that has the same rows on the same shards.
func (b *bench) routing() {
	const plainTable = "plain"
	s := newSpread(b.start(cluster.Options{West: 3}), b.accounts)
	defer s.Remove()
	s.fill(plainTable)
	compare := func(name string, request func(table string)) {
		microsecondsOn := func(table string) func() float64 {
			return func() float64 {
				before := cpuSeconds(s.Replicas...)
				requests, _ := repeatDuring(b.waitOneRun, func() { request(table) })
				return 1e6 * (cpuSeconds(s.Replicas...) - before) / requests
			}
		}
		plain, sharded := b.inTurns(microsecondsOn(plainTable), microsecondsOn(shardedTable))
		plain.print("Processor time of "+name+", plain", 1, "µs")
		sharded.print("  sharded", 1, "µs")
		printRatio("  sharded beside plain", sharded, plain)
	}
	compare("a read", func(table string) {
		slot, key := s.anyRow()
		must.Do(s.Client.Call("GET", api.KeyURL(s.ownerURL(slot), table, key), nil, nil))
	})
	compare("a write", func(table string) { s.write(table) })
	compare("an untagged scan of 10 rows", func(table string) {
		slot, _ := s.anyRow()
		s.scanAt(s.ownerURL(slot), table)
	})
}

// scanAt reads the table's first ten rows.
func (s *spread) scanAt(url, table string) {
	var page struct{ Rows []struct{} }
	must.Do(s.Client.Call("GET", url+"/v1/tables/"+table+"/keys?limit=10", nil, &page))
	must.Hold(len(page.Rows) == 10, "a scan of %s gave %d rows, not 10", table, len(page.Rows))
}
