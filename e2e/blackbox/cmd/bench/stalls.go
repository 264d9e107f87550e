package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"xashard/blackbox/cluster"
	"xashard/blackbox/load"
	"xashard/blackbox/must"
	"xashard/blackbox/systems"
)

const (
	// They touch nearly every page of the accounts, and are too few to start a checkpoint by themselves.
	branchesBeforeCheckpoint = 80_000
	// What a record of the section misses takes in its engine's pages, at the least.
	recordBytes = 120
	// In this time the readers bring few pages back.
	evictionPause = 20 * time.Millisecond
)

// startWithRecords gives a shard with b.keys records and accounts, and a load that takes one thread.
func (b *bench) startWithRecords(flags ...string) (x *systems.Xashard, stop func()) {
	options := cluster.Options{Binary: b.binary, Folder: filepath.Join(b.folder, "xashard"), Flags: flags}
	x = systems.StartXashard(systems.Setup{Keys: b.keys}, options)
	syscall.Sync()
	restore := confineLoad()
	return x, func() {
		x.Stop()
		restore()
	}
}

func (b *bench) transactions(clients []systems.Client, of func(*worker) load.Transaction) (all []load.Transaction) {
	for _, client := range clients {
		all = append(all, of(&worker{client: client, keys: b.keys}))
	}
	return all
}

// tail compares branches while all replicas take a checkpoint with branches just after it, at one fixed rate.
func (b *bench) tail() {
	x, stop := b.startWithRecords()
	defer stop()
	length := time.Duration(b.seconds) * time.Second
	var during, after percentiles
	var lengths, offers samples
	for range b.repeats {
		var turn [2]load.Latencies
		var took, offered float64
		b.undisturbed(func() {
			x.Checkpoint()
			clients := b.transactions(x.Clients(usualClients), (*worker).branch)
			offered = load.Count(clients, branchesBeforeCheckpoint) / 4
			took = secondsOf(func() { turn[0] = load.OpenDuring(clients, offered, x.Checkpoint) })
			turn[1] = load.Open(clients, length, offered)
		})
		during.add(turn[0])
		after.add(turn[1])
		lengths, offers = append(lengths, took), append(offers, offered)
	}
	offers.print("Offered, a quarter of the full rate", 0, "branches/s")
	lengths.print("A checkpoint takes", 2, "s")
	fmt.Printf("Median / p99: %v ms during it, and %v ms after it\n", during, after)
	printRatio("p99 during a checkpoint beside that after it", during.tailsMs, after.tailsMs)
}

// misses reads from data that is ten times the engines' cache, with and without the kernel's cache.
func (b *bench) misses() {
	must.Hold(b.keys*recordBytes/10 >= 1<<20, "the least cache is 1 MiB, so this needs --keys 90000 or more")
	x, stop := b.startWithRecords(fmt.Sprint("--cache-bytes=", b.keys*recordBytes/10))
	defer stop()
	length := time.Duration(b.seconds) * time.Second
	primary := x.East.Primary()
	files := must.Get(filepath.Glob(filepath.Join(primary.Folder, "engines.*", "btree")))
	must.Hold(len(files) == 1, "the primary has %d files of the btree, not one", len(files))
	var reads, bytesFromDisk float64
	run := func() float64 {
		rate, _ := load.Closed(b.transactions(x.Clients(usualClients), (*worker).uniformRead), length)
		return rate
	}
	memoryRates, diskRates := b.inTurns(func() float64 {
		warm(files[0])
		return run()
	}, func() float64 {
		defer keepEvicted(files[0])()
		before := bytesRead(primary)
		rate := run()
		reads, bytesFromDisk = reads+rate*length.Seconds(), bytesFromDisk+bytesRead(primary)-before
		return rate
	})
	must.Hold(bytesFromDisk > reads*recordBytes, "the disk was hardly read: is %s in memory?", b.folder)
	memoryRates.print("Reads that the kernel's cache serves", 0, "a second")
	diskRates.print("Reads that the disk serves", 0, "a second")
	fmt.Printf("  each takes %.0f bytes from it\n", bytesFromDisk/reads)
	printRatio("From the disk beside from the kernel's cache", diskRates, memoryRates)
	samples{mostMemory(x.Cluster, "VmHWM")}.print("Peak memory of the largest replica", 1, "MiB")
}

// warm brings a file into the kernel's cache.
func warm(path string) {
	file := must.Get(os.Open(path))
	defer file.Close()
	must.Get(io.Copy(io.Discard, file))
}

// keepEvicted drops a file from the kernel's cache again and again, as a want of memory would.
func keepEvicted(path string) (stop func()) {
	const dontNeed = 4
	file := must.Get(os.Open(path))
	evict := func() {
		_, _, failure := syscall.Syscall6(syscall.SYS_FADVISE64, file.Fd(), 0, 0, dontNeed, 0, 0)
		must.Hold(failure == 0, "%s cannot be dropped from the kernel's cache: %v", path, failure)
	}
	evict()
	stopEvicting := repeat(evictionPause, evict)
	return func() {
		stopEvicting()
		file.Close()
	}
}
