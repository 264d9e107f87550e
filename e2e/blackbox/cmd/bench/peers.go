package main

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"

	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

// peer is a running PostgreSQL or MariaDB with its replicas.
type peer struct {
	name    string
	script  *exec.Cmd
	orders  io.WriteCloser
	results *bufio.Reader
}

// startPeer returns when it has had a first run, to warm up.
func (b *bench) startPeer(name string) *peer {
	p := b.startIdlePeer(name)
	p.run(usualClients)
	return p
}

func (b *bench) startIdlePeer(name string) *peer {
	script := exec.Command(b.branchRate, name, strconv.Itoa(b.accounts), strconv.Itoa(b.seconds))
	script.Stderr = os.Stderr
	p := &peer{name, script, must.Get(script.StdinPipe()), bufio.NewReader(must.Get(script.StdoutPipe()))}
	must.Do(script.Start())
	return p
}

func (p *peer) run(clients int) (run cluster.Throughput) {
	must.Get(fmt.Fprintln(p.orders, clients))
	_, err := fmt.Fscanln(p.results, &run.Rate, &run.MeanMs)
	must.Hold(err == nil && run.Rate > 0, "%s gave no figures (%v): run for longer, on a quiet machine", p.name, err)
	return run
}

// copyFrom is only for PostgreSQL.
func (p *peer) copyFrom(file string, rows int) (seconds float64) {
	must.Get(fmt.Fprintln(p.orders, "copy", file))
	var copied int
	_, err := fmt.Fscanln(p.results, &copied, &seconds)
	must.Hold(err == nil && copied == rows, "%s copied %d of %d rows (%v)", p.name, copied, rows, err)
	return seconds
}

func (p *peer) stop() {
	must.Do(p.orders.Close())
	must.Do(p.script.Wait())
}
