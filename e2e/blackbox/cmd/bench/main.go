// Bench measures xashard beside PostgreSQL and etcd. e2e/bench starts it.
package main

import (
	"cmp"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"slices"

	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

// bench holds the options.
type bench struct {
	binary, baselineBinary, postgres, credentials, folder string
	peerOptions                                           peerOptions

	seconds, longSeconds, repeats  int
	patienceSeconds                int
	accounts, keys, branches, size int
	rows, keptKeys, shards         int
}

type section struct {
	name string
	run  func(*bench)
}

var sections = []section{
	{"peers", (*bench).peers},
	{"rate", (*bench).rate},
	{"tail", (*bench).tail},
	{"misses", (*bench).misses},
	{"transfers", (*bench).transfers},
	{"tls", (*bench).tls},
	{"idempotency", (*bench).idempotency},
	{"kept", (*bench).kept},
	{"abandoned", (*bench).abandoned},
	{"snapshots", (*bench).snapshots},
	{"archive", (*bench).archive},
	{"restore", (*bench).restore},
	{"import", (*bench).importing},
	{"routing", (*bench).routing},
	{"moves", (*bench).moves},
	{"move-size", (*bench).moveSize},
	{"traffic", (*bench).traffic},
	{"idle", (*bench).idle},
	{"scale", (*bench).scale},
	{"prepared", (*bench).prepared},
	{"growth", (*bench).growth},
	{"largest", (*bench).largest},
	{"crowds", (*bench).crowds},
	{"baseline", (*bench).baseline},
}

func main() {
	b := &bench{}
	flag.StringVar(&b.binary, "binary", "", "the xashard to measure")
	flag.StringVar(&b.baselineBinary, "baseline", os.Getenv("E2E_BASELINE"), "the xashard to compare with in the sections baseline and peers")
	flag.StringVar(&b.postgres, "postgres", "", "the folder of PostgreSQL's programs")
	b.peerOptions.define()
	flag.StringVar(&b.credentials, "credentials", "", "a folder with a certificate and tokens")
	count(&b.seconds, "seconds", 3, "the length of one run")
	count(&b.repeats, "repeats", 15, "how many runs a median is taken of")
	count(&b.longSeconds, "long-seconds", 60, "how long to run at each size in the section scale")
	count(&b.patienceSeconds, "patience-seconds", 240, "how long to spend in all on turns that the host disturbed")
	count(&b.accounts, "accounts", 100_000, "how many accounts the branches choose from, and how many records the section peers has")
	count(&b.keys, "keys", 1_000_000, "the size in the sections tail and misses; scale, restore and move-size also run ten times that")
	count(&b.branches, "branches", 100_000, "how many branches the section prepared leaves")
	flag.IntVar(&b.shards, "shards", 0, "only this number of shards in the section traffic: 2, 8 or 64")
	count(&b.rows, "rows", 1_000_000, "how many rows the sections import and moves load")
	count(&b.keptKeys, "kept-keys", 200_000, "the smaller number of idempotency keys in the section kept; the larger is ten times that")
	count(&b.size, "size", 300, "the number of clients in the sections abandoned, growth and crowds; the last two also run ten times that")
	var names []string
	for _, s := range sections {
		names = append(names, s.name)
	}
	// e2e/bench runs this one itself.
	names = append(names, "operator")
	flag.Usage = func() {
		fmt.Fprintf(os.Stderr, "usage: e2e/bench [OPTION...] [SECTION...]\nThe sections, all by default: %v\n", names)
		flag.PrintDefaults()
	}
	flag.Parse()
	for _, name := range flag.Args() {
		must.Hold(slices.Contains(names, name), "%q is no section: put options first, then some of %v", name, names)
	}
	if b.baselineBinary != "" || slices.Contains(flag.Args(), "baseline") || slices.Contains(b.peerOptions.systems, "baseline") {
		_, err := exec.LookPath(b.baselineBinary)
		must.Hold(err == nil, "the baseline is no program (%v): set E2E_BASELINE to another build of xashard", err)
	}
	if b.peerOptions.publish != "" {
		// Now, and not after all the runs.
		aroundTable(b.peerOptions.publish)
	}

	b.folder = must.Get(os.MkdirTemp("/var/tmp", "xashard-bench."))
	log.Printf("logs are in %s, and stay if the run fails", b.folder)
	for _, s := range sections {
		if flag.NArg() == 0 || slices.Contains(flag.Args(), s.name) {
			fmt.Printf("\n== %s\n", s.name)
			share, took := withheldDuring(func() { s.run(b) })
			fmt.Printf("(%.0f s; the host withheld %.0f%% of the processors)\n", took, 100*share)
		}
	}
	must.Do(os.RemoveAll(b.folder))
}

// count defines an option that takes a positive number.
func count(value *int, name string, usual int, usage string) {
	*value = usual
	flag.Func(name, fmt.Sprintf("%s (default %d)", usage, usual), func(text string) error {
		if _, err := fmt.Sscanf(text+"\n", "%d\n", value); err != nil || *value < 1 {
			return fmt.Errorf("give a whole number, 1 or more")
		}
		return nil
	})
}

// start gives east three replicas with the default settings.
func (b *bench) start(options cluster.Options) *cluster.Cluster {
	options.Binary, options.Folder, options.East = cmp.Or(options.Binary, b.binary), filepath.Join(b.folder, fmt.Sprint("cluster-", options.PortOffset)), 3
	return cluster.Start(options)
}

func (b *bench) branchLoad(clients int) cluster.Load {
	return cluster.Load{Workload: "branches", Clients: clients, Seconds: b.seconds, Accounts: b.accounts}
}

// startTransfers gives two shards that have the load's accounts.
func (b *bench) startTransfers() (*cluster.Cluster, cluster.Load) {
	c, load := b.start(cluster.Options{West: 3}), b.branchLoad(usualClients)
	load.Workload = "transfers"
	c.Bench(load)
	return c, load
}
