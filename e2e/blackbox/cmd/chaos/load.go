package main

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/must"
)

const (
	clients = 24
	// answerWait is short enough that a stopped replica does not hold all clients for long.
	answerWait = 2 * time.Second
)

// workload sends one request for a client, and returns its outcome.
type workload func(client int, random *rand.Rand) api.Outcome

// load makes all clients send on the same beat, so that requests overlap though they are few.
type load struct {
	beat     time.Duration
	began    time.Time
	done     atomic.Int64
	stopping atomic.Bool
	running  sync.WaitGroup
}

func startLoad(seed uint64, rate int, workloads ...workload) *load {
	l := &load{beat: clients * time.Second / time.Duration(rate), began: time.Now()}
	for client := range clients {
		l.running.Go(func() {
			random := rand.New(rand.NewPCG(seed, uint64(client+1)))
			for !l.stopping.Load() {
				l.awaitBeat(random)
				if workloads[client%len(workloads)](client, random) == api.Done {
					l.done.Add(1)
				}
			}
		})
	}
	return l
}

// awaitBeat returns at a random moment shortly after the next beat.
func (l *load) awaitBeat(random *rand.Rand) {
	time.Sleep(l.beat - time.Since(l.began)%l.beat + between(random, 0, l.beat/16))
}

func (l *load) stop() {
	l.stopping.Store(true)
	l.running.Wait()
}

// outcomeOf fails the run on an answer that no fault excuses.
func outcomeOf(err error) api.Outcome {
	return must.Get(api.OutcomeOf(err))
}

func pick[T any](random *rand.Rand, choices []T) T {
	return choices[random.IntN(len(choices))]
}

func between(random *rand.Rand, shortest, longest time.Duration) time.Duration {
	return shortest + time.Duration(random.Int64N(int64(longest-shortest)))
}
