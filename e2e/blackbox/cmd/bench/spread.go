package main

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

const shardedTable = "sharded"

var rowValue = strings.Repeat("x", 40)

// spread is a cluster with a sharded table that has as many rows in each slot, and a client that knows the owners.
type spread struct {
	*cluster.Cluster
	rowsPerSlot int
	primaries   map[string]string
	owners      atomic.Pointer[[api.Slots]string]
}

func newSpread(c *cluster.Cluster, rows int) *spread {
	s := &spread{Cluster: c, rowsPerSlot: (rows + api.Slots - 1) / api.Slots, primaries: map[string]string{}}
	c.CreateSharded(shardedTable, "btree")
	for _, shard := range c.Shards {
		s.primaries[shard.Name] = shard.Primary().URL
	}
	s.learnOwners()
	s.fill(shardedTable)
	return s
}

func (s *spread) learnOwners() [api.Slots]string {
	owners := must.Get(must.Get(s.Client.Layout(s.primaries[s.East.Name])).Owners())
	s.owners.Store(&owners)
	return owners
}

// ownerURL is the primary of the slot's owner.
func (s *spread) ownerURL(slot int) string { return s.primaries[s.owners.Load()[slot]] }

func rowKey(slot, row int) string { return fmt.Sprintf("%s%08d", api.TagOf(slot), row) }

func (s *spread) anyRow() (slot int, key string) {
	slot = rand.IntN(api.Slots)
	return slot, rowKey(slot, rand.IntN(s.rowsPerSlot))
}

// fill writes slot after slot, which is a sharded table's order on disk. A plain table gets the same rows on the same shards.
func (s *spread) fill(table string) {
	const writers, rowsAtOnce = 4, 2_000
	var all sync.WaitGroup
	for writer := range writers {
		all.Go(func() {
			var ops []api.Op
			end := (writer + 1) * api.Slots / writers
			for slot := end - api.Slots/writers; slot < end; slot++ {
				isLastOfOwner := slot+1 == end || s.ownerURL(slot+1) != s.ownerURL(slot)
				for row := range s.rowsPerSlot {
					ops = append(ops, api.Op{Op: "put", Table: table, Key: rowKey(slot, row), Value: rowValue})
					if len(ops) == rowsAtOnce || isLastOfOwner && row+1 == s.rowsPerSlot {
						s.Insist("POST", s.ownerURL(slot)+"/v1/transactions", api.Object{"ops": ops}, nil)
						ops = nil
					}
				}
			}
		})
	}
	all.Wait()
	s.Checkpoint()
}

// write overwrites any row at its owner, and gives its slot.
func (s *spread) write(table string) int {
	slot, key := s.anyRow()
	must.Do(s.Client.Call("PUT", api.KeyURL(s.ownerURL(slot), table, key), rowValue, nil))
	return slot
}

// repeatDuring has the usual number of clients send without pause until work is over.
func repeatDuring(work, request func()) (requests, seconds float64) {
	var isOver atomic.Bool
	var done atomic.Int64
	var all sync.WaitGroup
	seconds = secondsOf(func() {
		for range usualClients {
			all.Go(func() {
				for !isOver.Load() {
					request()
					done.Add(1)
				}
			})
		}
		work()
		isOver.Store(true)
		all.Wait()
	})
	return float64(done.Load()), seconds
}

func (b *bench) waitOneRun() { time.Sleep(time.Duration(b.seconds) * time.Second) }
