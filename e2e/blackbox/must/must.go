// Package must ends a run at its first failure. The run is process 1 of its namespace, so all
// that it started ends with it and its folder stays for a person to read.
package must

import (
	"log"
	"time"
)

// Patience is how long to wait for anything that should happen. It is no measure of speed.
const Patience = 2 * time.Minute

// Do ends the run if there is an error.
func Do(err error) {
	if err != nil {
		log.Fatalf("FAILED: %v", err)
	}
}

// Get ends the run if there is an error, and else returns the value.
func Get[T any](value T, err error) T {
	Do(err)
	return value
}

// Hold ends the run unless the condition holds.
func Hold(condition bool, format string, arguments ...any) {
	if !condition {
		log.Fatalf("FAILED: "+format, arguments...)
	}
}

// Eventually repeats an attempt until it succeeds, and ends the run if it never does.
func Eventually(what string, attempt func() error) {
	began := time.Now()
	for err := attempt(); err != nil; err = attempt() {
		waited := time.Since(began)
		Hold(waited < Patience, "gave up waiting for %s: %v", what, err)
		// In proportion, so that timing a wait is off by little and a long wait costs little.
		time.Sleep(min(time.Millisecond+waited/20, 200*time.Millisecond))
	}
}
