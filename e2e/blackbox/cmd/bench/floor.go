package main

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"

	"xashard/blackbox/must"
)

// floor shows how much of a lone client's wait is the machine's, beside PostgreSQL's whole wait.
func (b *bench) floor() {
	postgres := b.startPeer("postgres")
	defer postgres.stop()
	ofPostgres, bare := b.inTurns(func() float64 { return postgres.run(1).MeanMs }, b.bareMeanMs)
	ofPostgres.print("Mean latency of postgres, clients: 1", 2, "ms")
	bare.print("Of the sockets and fsyncs alone", 2, "ms")
	printRatio("  beside postgres's", bare, ofPostgres)
}

func (b *bench) bareMeanMs() (meanMs float64) {
	program := exec.Command(b.barePath, b.folder, strconv.Itoa(b.seconds))
	program.Stderr = os.Stderr
	must.Get(fmt.Sscanln(string(must.Get(program.Output())), &meanMs))
	return meanMs
}
