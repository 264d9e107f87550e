package main

import (
	"bytes"
	"log"
	"math/rand/v2"
	"slices"

	"xashard/blackbox/load"
	"xashard/blackbox/must"
	"xashard/blackbox/systems"
)

// job is one kind of transaction, the same for every system.
type job struct {
	name, title string
	// of gives a client's transaction, or nil if its system has nothing like it.
	of func(*worker) load.Transaction
	// effect is what one commit does to the totals.
	effect func(systems.Client, *systems.Totals, int64)
}

var jobs = []job{
	{"branches", "Prepare and commit", (*worker).branch, func(_ systems.Client, totals *systems.Totals, commits int64) {
		totals.Debited += commits
		totals.Credited += commits
	}},
	{"read", "Read of one key", (*worker).uniformRead, nil},
	{"hot", "Add to one hot key", (*worker).hot, addedToHot},
	{"across", "Hot key and another shard", (*worker).across, addedAcross},
	{"mix", "Zipfian reads and writes", (*worker).mix, nil},
	{"scan", "Scan of 20 rows", (*worker).scan, nil},
}

func addedToHot(_ systems.Client, totals *systems.Totals, commits int64) { totals.Hot += commits }

func addedAcross(client systems.Client, totals *systems.Totals, commits int64) {
	totals.Hot += commits
	if _, sharded := client.(systems.Sharded); sharded {
		totals.OtherShard += commits
	}
}

// worker is one client in one run.
type worker struct {
	client systems.Client
	keys   int
	skewed load.Zipf
	// lastOfHottest is what it last wrote to the most frequent record.
	lastOfHottest []byte
}

func (w *worker) branch() load.Transaction {
	preparer, can := w.client.(systems.Preparer)
	if !can {
		return nil
	}
	// All take their locks in one order, so none deadlocks.
	half := w.keys / 2
	return func() { preparer.Branch(rand.IntN(half), half+rand.IntN(w.keys-half)) }
}

func (w *worker) uniformRead() load.Transaction { return func() { w.read(rand.IntN(w.keys)) } }

func (w *worker) hot() load.Transaction { return w.client.AddHot }

// across asks less of a system without shards: the hot key alone.
func (w *worker) across() load.Transaction {
	if sharded, can := w.client.(systems.Sharded); can {
		return func() { sharded.AddHotAcross(rand.IntN(w.keys)) }
	}
	return w.hot()
}

func (w *worker) mix() load.Transaction {
	var value []byte
	return func() {
		record := w.skewed.Key()
		if rand.IntN(2) == 0 {
			w.read(record)
			return
		}
		value = systems.AppendValue(value[:0], record, rand.Uint64())
		w.client.Write(record, value)
		if record == 0 {
			w.lastOfHottest = append(w.lastOfHottest[:0], value...)
		}
	}
}

func (w *worker) scan() load.Transaction {
	return func() {
		first := rand.IntN(w.keys - systems.ScanRows + 1)
		if rows, value := w.client.Scan(first); rows != systems.ScanRows || !systems.IsValueOf(first, value) {
			log.Fatalf("FAILED: a scan from the record %d gave %d rows, the first with %q", first, rows, value)
		}
	}
}

func (w *worker) read(record int) {
	if value := w.client.Read(record); !systems.IsValueOf(record, value) {
		log.Fatalf("FAILED: the record %d was read as %q", record, value)
	}
}

// checkHottest demands that the most frequent record, if it was written, has some client's last write.
func checkHottest(workers []*worker) {
	if slices.ContainsFunc(workers, func(w *worker) bool { return w.lastOfHottest != nil }) {
		value := workers[0].client.Read(0)
		must.Hold(slices.ContainsFunc(workers, func(w *worker) bool { return bytes.Equal(w.lastOfHottest, value) }),
			"the most frequent record has %q, which is no client's last write", value)
	}
}
