package main

import (
	"fmt"
	"sync"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

const (
	movedSlots = 64
	// By then the old owner has dropped its rows.
	afterMove = 1500 * time.Millisecond
)

// moves compares writes during a rebalance, with its default settings, with writes alone.
func (b *bench) moves() {
	s := newSpread(b.start(cluster.Options{West: 3}), b.rows)
	defer s.Remove()
	var longestAlone, longestMoved, longestOther, rowRates samples
	surplus := 0
	alone, beside := b.inTurns(func() float64 {
		time.Sleep(afterMove)
		rate, longest := s.timeWrites(b.waitOneRun)
		longestAlone = append(longestAlone, longestWhere(longest, func(int) bool { return true }))
		return rate
	}, func() float64 {
		before := s.learnOwners()
		surplus = movedSlots - surplus
		rate, longest := s.timeWrites(func() {
			seconds := secondsOf(func() { b.rebalance(s, surplus) })
			rowRates = append(rowRates, float64(movedSlots*s.rowsPerSlot)/seconds)
		})
		after := s.learnOwners()
		must.Hold(len(cluster.Moved(before, after)) == movedSlots, "the slots %v moved, not %d", cluster.Moved(before, after), movedSlots)
		longestMoved = append(longestMoved, longestWhere(longest, func(slot int) bool { return before[slot] != after[slot] }))
		longestOther = append(longestOther, longestWhere(longest, func(slot int) bool { return before[slot] == after[slot] }))
		return rate
	})
	alone.print(fmt.Sprintf("Writes to a sharded table of %d rows", api.Slots*s.rowsPerSlot), 0, "writes/s")
	longestAlone.print("  the longest", 3, "s")
	beside.print(fmt.Sprintf("While %d slots move", movedSlots), 0, "writes/s")
	longestMoved.print("  the longest to a slot that moved", 3, "s")
	longestOther.print("  the longest to another", 3, "s")
	rowRates.print("  the move's own rate", 0, "rows/s")
	printRatio("  with beside without", beside, alone)
}

// rebalance keeps the client's owners fresh meanwhile, so that few writes take a hop.
func (b *bench) rebalance(s *spread, surplus int) {
	ended := make(chan struct{})
	go func() {
		must.Get(cluster.Output(b.binary, cluster.Rebalance(surplus, "--url", s.primaries[s.East.Name])...))
		close(ended)
	}()
	for {
		select {
		case <-ended:
			return
		case <-time.After(200 * time.Millisecond):
			s.learnOwners()
		}
	}
}

// timeWrites gives their rate while work runs, and the seconds of the longest in each slot.
func (s *spread) timeWrites(work func()) (rate float64, longest [api.Slots]float64) {
	var mutex sync.Mutex
	writes, seconds := repeatDuring(work, func() {
		began := time.Now()
		slot := s.write(shardedTable)
		took := time.Since(began).Seconds()
		mutex.Lock()
		defer mutex.Unlock()
		longest[slot] = max(longest[slot], took)
	})
	return writes / seconds, longest
}

func longestWhere(bySlot [api.Slots]float64, counts func(slot int) bool) (longest float64) {
	for slot, seconds := range bySlot {
		if counts(slot) {
			longest = max(longest, seconds)
		}
	}
	must.Hold(longest > 0, "no write went to the slots: give more --rows")
	return longest
}
