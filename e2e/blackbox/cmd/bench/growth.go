package main

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

const (
	growthTurns = 3
	// Long enough for work that is done at each tick to show.
	waitersWait = time.Second
	// Branches and waiters must outlast the slowest run.
	longMs = 600_000
)

// growth gives the primary's processor time for each load at two sizes.
func (b *bench) growth() {
	for _, load := range []struct {
		name string
		size int
		run  func(*trial, int)
	}{
		{"requests that wait for one key", b.size, (*trial).waitingRequests},
		{"branches that wait for one key", b.size, (*trial).waitingBranches},
		{"range locks, 30 writes for each", b.size, (*trial).rangeLocks},
		{"deleted rows in btree", 10 * b.size, func(t *trial, rows int) { t.queue("btree", rows) }},
		{"deleted rows in lsm", 10 * b.size, func(t *trial, rows int) { t.queue("lsm", rows) }},
		{"open branches", 5 * b.size, (*trial).openBranches},
	} {
		var cpu [2]samples
		failures, elections := 0, 0
		for range min(growthTurns, b.repeats) {
			for i, size := range []int{load.size, 10 * load.size} {
				t := b.newTrial(cluster.Options{})
				elections += t.East.ElectionsDuring(func() {
					t.startMeasuring()
					load.run(t, size)
					cpu[i] = append(cpu[i], cpuSeconds(t.primary)-t.cpuBefore)
				})
				failures += int(t.failures.Load())
				t.Remove()
			}
		}
		cpu[0].print(fmt.Sprintf("%d %s", load.size, load.name), 3, "s of CPU")
		cpu[1].print("  ten times as many", 3, "s of CPU")
		printRatio(fmt.Sprintf("  growth, with %d failed requests and %d elections", failures, elections), cpu[1], cpu[0])
	}
}

func (t *trial) open(number int) {
	t.xa(number, "start", api.Object{"ops": []api.Op{put("own", number)}, "timeout_ms": longMs, "lock_wait_ms": longMs})
}

// each calls work with every number below count, so many at once.
func each(count, atOnce int, work func(int)) {
	var next atomic.Int64
	var workers sync.WaitGroup
	for range atOnce {
		workers.Go(func() {
			for number := int(next.Add(1)) - 1; number < count; number = int(next.Add(1)) - 1 {
				work(number)
			}
		})
	}
	workers.Wait()
}

// behindHolder holds a key until all the waiters have asked for it and waited a while.
func (t *trial) behindHolder(waiters int, wait func(number int, held []api.Op)) {
	held := put("held", 0)
	must.Do(t.client.Prepare(t.primary.URL, "holder", held, nil))
	var waiting sync.WaitGroup
	for number := range waiters {
		waiting.Go(func() { wait(number, []api.Op{held}) })
		// A burst of connections would overflow the listener's queue.
		time.Sleep(100 * time.Microsecond)
	}
	time.Sleep(waitersWait)
	t.post("xa/holder/commit", nil)
	waiting.Wait()
}

func (t *trial) waitingRequests(waiters int) {
	t.behindHolder(waiters, func(_ int, held []api.Op) {
		t.post("transactions", api.Object{"ops": held, "lock_wait_ms": longMs})
	})
}

// waitingBranches hold a key each, so that every wait could be part of a deadlock.
func (t *trial) waitingBranches(waiters int) {
	each(waiters, usualClients, t.open)
	t.behindHolder(waiters, func(number int, held []api.Op) {
		t.xa(number, "ops", api.Object{"ops": held, "then": "commit"})
	})
}

// rangeLocks writes keys that lie between the locked ranges.
func (t *trial) rangeLocks(locks int) {
	each(locks, usualClients, func(number int) {
		scan := api.Op{Op: "scan", Table: "ranges", Prefix: fmt.Sprintf("%08d-locked", number)}
		t.xa(number, "start", api.Object{"ops": []api.Op{scan, put("own", number)}, "then": "prepare"})
	})
	each(locks, 4, func(number int) {
		var ops []api.Op
		for row := range 30 {
			ops = append(ops, put("ranges", fmt.Sprintf("%08d-free-%d", number, row)))
		}
		t.post("transactions", api.Object{"ops": ops})
	})
}

// queue empties a table from its head. Checkpoints put deleted rows both in memory and in the engine.
func (t *trial) queue(engine string, rows int) {
	const batch = 10
	t.Insist("PUT", t.primary.URL+"/v1/tables/queue", api.Object{"engine": engine}, nil)
	change := func(number int, verb string, ops ...api.Op) {
		for row := range batch {
			op := put("queue", number*batch+row)
			if verb == "delete" {
				op.Op, op.Value = verb, nil
			}
			ops = append(ops, op)
		}
		t.post("transactions", api.Object{"ops": ops})
	}
	batches := rows / batch
	each(batches, usualClients, func(number int) { change(number, "put") })
	t.Checkpoint()
	t.startMeasuring()
	for number := range batches {
		change(number, "delete", api.Op{Op: "scan", Table: "queue", Limit: batch})
		if number == batches/2 {
			t.Checkpoint()
		}
	}
}

func (t *trial) openBranches(branches int) {
	each(branches, usualClients, t.open)
	time.Sleep(waitersWait)
	each(branches, usualClients, func(number int) { t.xa(number, "ops", api.Object{"then": "commit"}) })
}
