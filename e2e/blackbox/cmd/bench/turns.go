package main

import (
	"log"
	"runtime"
)

// Past this share, a wake-up waits longer for the host than for any system that is measured.
const disturbedShare = 0.05

// withheldDuring is the share of the processors' time that the host kept from this machine.
func withheldDuring(work func()) (share, seconds float64) {
	before := stolenSeconds()
	seconds = secondsOf(work)
	return (stolenSeconds() - before) / seconds / float64(runtime.NumCPU()), seconds
}

// undisturbed repeats a turn that the host disturbed, whatever its figures, while patience lasts.
func (b *bench) undisturbed(turn func()) {
	for {
		share, seconds := withheldDuring(turn)
		if share <= disturbedShare {
			return
		}
		if b.patienceSeconds <= 0 {
			log.Printf("the host withheld %.0f%% of the processors, but the turn counts: --patience-seconds are over", 100*share)
			return
		}
		log.Printf("the host withheld %.0f%% of the processors: the turn is taken again", 100*share)
		b.patienceSeconds -= int(seconds) + 1
	}
}

// inTurns measures two cases, one after the other in each turn.
func (b *bench) inTurns(first, second func() float64) (ofFirst, ofSecond samples) {
	for range b.repeats {
		var pair [2]float64
		b.undisturbed(func() { pair = [2]float64{first(), second()} })
		ofFirst, ofSecond = append(ofFirst, pair[0]), append(ofSecond, pair[1])
	}
	return ofFirst, ofSecond
}
