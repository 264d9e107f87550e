package main

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"unsafe"

	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

// mostMemory is the largest value, in MiB, that any replica has in this field of its process status.
func mostMemory(c *cluster.Cluster, field string) (most float64) {
	for _, replica := range c.Replicas {
		most = max(most, procField(replica, "status", field)/1024)
	}
	return most
}

// bytesRead counts what came from a disk, and not from the kernel's cache.
func bytesRead(replica *cluster.Replica) float64 {
	return procField(replica, "io", "read_bytes")
}

func procField(replica *cluster.Replica, file, field string) float64 {
	_, rest, _ := strings.Cut(read(fmt.Sprintf("/proc/%d/%s", replica.Pid(), file)), field+":")
	return number(strings.Fields(rest)[0])
}

// cpuSeconds adds up the processes' own clocks. The ticks of /proc/PID/stat are too coarse for a short load.
func cpuSeconds(replicas ...*cluster.Replica) (seconds float64) {
	for _, replica := range replicas {
		used, failure := processorClock(replica.Pid())
		must.Hold(failure == 0, "the processor time of %s cannot be read: %v", replica.Name, failure)
		seconds += used
	}
	return seconds
}

// processorSeconds is of this process, and of all others in its namespace that still run.
func processorSeconds() (own, others float64) {
	for _, entry := range must.Get(os.ReadDir("/proc")) {
		if pid, err := strconv.Atoi(entry.Name()); err == nil {
			if used, _ := processorClock(pid); pid == os.Getpid() {
				own = used
			} else {
				others += used
			}
		}
	}
	return own, others
}

func processorClock(pid int) (seconds float64, failure syscall.Errno) {
	// The id that clock_getcpuclockid(3) gives.
	clock := ^pid<<3 | 2
	var used syscall.Timespec
	_, _, failure = syscall.Syscall(syscall.SYS_CLOCK_GETTIME, uintptr(clock), uintptr(unsafe.Pointer(&used)), 0)
	return float64(used.Nano()) / 1e9, failure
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
