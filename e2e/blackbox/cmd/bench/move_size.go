package main

import (
	"fmt"
	"os"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

// moveSize moves as many rows out of a table and out of one ten times as large, and then ten times the rows.
func (b *bench) moveSize() {
	const fewSlots, manySlots = 16, 160
	small := b.newSpreadOf(b.keys)
	fromSmall := b.moveAndReturn(small, manySlots)
	small.Remove()
	large := b.newSpreadOf(10 * b.keys)
	defer large.Remove()
	printRatio("  time for a row, beside the smaller table's", b.moveAndReturn(large, fewSlots), fromSmall)
	printRatio("  time for a row, beside the smaller table's", b.moveAndReturn(large, manySlots), fromSmall)
}

func (b *bench) newSpreadOf(rows int) *spread {
	return newSpread(b.start(cluster.Options{West: 3}), rows)
}

// moveAndReturn moves slots to east and back with no limit on the rate, and gives the microseconds for a row.
func (b *bench) moveAndReturn(s *spread, slots int) (perRow samples) {
	rows := slots * s.rowsPerSlot
	var seconds, moverMiB samples
	// The peak of filling the table is not the move's.
	for _, replica := range s.Replicas {
		must.Do(os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", replica.Pid()), []byte("5"), 0))
	}
	for _, surplus := range []int{slots, 0} {
		before := s.learnOwners()
		taken := b.costOf(s.Cluster, cluster.Rebalance(surplus, "--rows-per-second", "1000000000")...)
		moved := cluster.Moved(before, s.learnOwners())
		must.Hold(len(moved) == slots, "the slots %v moved, not %d", moved, slots)
		for _, slot := range moved {
			must.Do(s.Client.Call("GET", api.KeyURL(s.ownerURL(slot), shardedTable, rowKey(slot, s.rowsPerSlot-1)), nil, nil))
		}
		seconds, moverMiB = append(seconds, taken.seconds), append(moverMiB, taken.peakMiB)
		perRow = append(perRow, 1e6*taken.seconds/float64(rows))
		time.Sleep(afterMove)
		s.Checkpoint()
	}
	seconds.print(fmt.Sprintf("Moving %d of %d rows, in %d slots", rows, api.Slots*s.rowsPerSlot, slots), 2, "s")
	perRow.print("  for a row", 1, "µs")
	moverMiB.print("  peak memory of the command", 1, "MiB")
	samples{mostMemory(s.Cluster, "VmHWM")}.print("  peak memory of the largest replica", 1, "MiB")
	return perRow
}
