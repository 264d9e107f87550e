// Chaos runs two shards under faults and judges what their clients saw. e2e/chaos starts it.
package main

import (
	"flag"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
	"xashard/blackbox/network"
)

const decisionRetention = 20 * time.Second

// Small, so that a light load rotates and purges segments, needs clones and drops decisions.
var serveFlags = []string{
	"--segment-bytes", "8192", "--retain-segments", "1", "--memtable-bytes", "16384",
	"--decision-retention-seconds", fmt.Sprint(decisionRetention.Seconds()),
}

func main() {
	binary := flag.String("binary", "", "the xashard to test")
	duration := flag.Duration("duration", 90*time.Second, "how long to cause faults; each kind comes at least once")
	seed := flag.Uint64("seed", rand.Uint64N(1e9), "fixes the order, victims and lengths of the faults")
	rate := flag.Int("rate", 100, "the most requests a second, from 1 to 10000")
	keep := flag.Bool("keep", false, "keep the logs and the history of a run that passes")
	only := flag.String("faults", "", "the kinds of fault that start a round, with commas between them (default all)")
	flag.Parse()
	kinds := faultsNamed(*only)
	must.Hold(flag.NArg() == 0, "%q is no option: see --help", flag.Arg(0))
	must.Hold(*rate >= 1 && *rate <= 10000, "--rate is %d: give 1 to 10000", *rate)

	folder := must.Get(os.MkdirTemp("/var/tmp", "xashard-chaos."))
	log.SetFlags(log.Ltime | log.Lmicroseconds | log.LUTC)
	log.SetOutput(io.MultiWriter(os.Stdout, must.Get(os.Create(filepath.Join(folder, "chaos.log")))))
	log.Printf("seed %d; logs, data and history are in %s", *seed, folder)

	links := network.New()
	c := cluster.Start(cluster.Options{Binary: *binary, Folder: folder, East: 3, West: 5, Network: links, Flags: serveFlags})
	// A restored shard cannot know that it has lost nothing, and must still tell the truth.
	c.Restore(c.West)
	if *only == "" {
		checkReadersSpareTheLiving(c)
		checkSlowLinksCauseNoElection(c, links)
	}
	registers := newRegisters(c, filepath.Join(folder, "history.jsonl"))
	bank, managers := openBank(c), newManagers(c)
	wallets := openWallets(c, managers)
	prepareOutsideBranches(c)
	mover := startMover(c, *binary, folder, *seed)

	load := startLoad(*seed, *rate, registers.step, bank.step, registers.step, bank.step, registers.step, managers.step, wallets.step, wallets.step)
	newNemesis(c, links, load, bank, *seed).run(kinds, *duration)
	mover.stop()
	load.stop()

	mover.unpin()
	finishBranches(c)
	mover.finish()
	wallets.check()
	registers.check(folder)
	bank.check()
	managers.check()
	checkStaleReadsAreRejected(c, links, folder)
	checkReplicas(c)
	log.Print("passed")
	if !*keep {
		c.Remove()
	}
}
