package cluster

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"os/exec"
	"strconv"

	"xashard/blackbox/must"
)

// Load is one run of `xashard bench`.
type Load struct {
	Workload                   string
	Clients, Seconds, Accounts int
	// Count, unless it is 0, ends the run after so many transactions.
	Count int
}

// Throughput is what a load achieved.
type Throughput struct {
	Seconds float64 `json:"seconds"`
	Rate    float64 `json:"rate"`
	MeanMs  float64 `json:"mean_ms"`
	P99Ms   float64 `json:"p99_ms"`
	// LagMs is how long the replicas took to catch up when the load stopped.
	LagMs *float64 `json:"replica_lag_ms"`
}

// Bench runs a load against east's primary.
func (c *Cluster) Bench(load Load) (result Throughput) {
	arguments := []string{"bench", "--json", "--workload", load.Workload,
		"--clients", strconv.Itoa(load.Clients), "--seconds", strconv.Itoa(load.Seconds),
		"--accounts", strconv.Itoa(load.Accounts)}
	if load.Count > 0 {
		arguments = append(arguments, "--count", strconv.Itoa(load.Count))
	}
	output := must.Get(c.ask(c.East, arguments...))
	must.Do(json.Unmarshal(output, &result))
	must.Hold(result.Rate > 0 && result.LagMs != nil, "xashard bench printed %s", output)
	return result
}

// LeavePrepared leaves branches on east as dead coordinators would, with west as their home.
func (c *Cluster) LeavePrepared(count int) {
	must.Get(c.ask(c.East, "bench", "--leave-prepared", strconv.Itoa(count)))
}

// Resolve runs one resolution sweep on a shard.
func (c *Cluster) Resolve(shard *Shard) error {
	_, err := c.ask(shard, "resolve", "--json")
	return err
}

// Verify checks the folder of a stopped replica.
func (c *Cluster) Verify(replica *Replica) error {
	_, err := Output(c.options.Binary, "verify", replica.Folder)
	return err
}

func (c *Cluster) ask(shard *Shard, arguments ...string) ([]byte, error) {
	arguments = append(arguments, "--url", shard.Primary().URL)
	if c.options.Credentials != "" {
		arguments = append(arguments, "--ca", c.credential("tls.crt"), "--token-file", c.credential("token"))
	}
	return Output(cmp.Or(c.options.CommandLine, c.options.Binary), arguments...)
}

// Output runs a program and returns its standard output. An error holds all that it printed.
func Output(program string, arguments ...string) ([]byte, error) {
	var complaints bytes.Buffer
	command := exec.Command(program, arguments...)
	command.Stderr = &complaints
	output, err := command.Output()
	if err != nil {
		return nil, fmt.Errorf("%v: %w\n%s%s", command, err, output, &complaints)
	}
	return output, nil
}
