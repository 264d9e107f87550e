package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

// mostMemory is the largest value, in MiB, that any replica has in this field of its process status.
func mostMemory(c *cluster.Cluster, field string) (most float64) {
	for _, replica := range c.Replicas {
		_, rest, _ := strings.Cut(read(fmt.Sprintf("/proc/%d/status", replica.Pid())), field+":")
		most = max(most, number(strings.Fields(rest)[0])/1024)
	}
	return most
}

// cpuSeconds counts the threads that run now. The clock ticks of /proc/PID/stat are too coarse for an idle process.
func cpuSeconds(replica *cluster.Replica) (seconds float64) {
	for _, thread := range must.Get(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", replica.Pid()))) {
		seconds += number(strings.Fields(read(thread))[0]) / 1e9
	}
	return seconds
}

// stolenSeconds is how long the host has kept this virtual machine's processors waiting.
func stolenSeconds() float64 {
	const stealField, ticksPerSecond = 8, 100
	return number(strings.Fields(read("/proc/stat"))[stealField]) / ticksPerSecond
}

func read(path string) string {
	return string(must.Get(os.ReadFile(path)))
}

func number(text string) float64 {
	return must.Get(strconv.ParseFloat(text, 64))
}
