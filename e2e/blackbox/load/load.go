// Package load runs clients, either as fast as they are answered or at a fixed rate.
package load

import (
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"xashard/blackbox/alarm"
)

// Transaction runs one transaction of one client.
type Transaction func()

// Latencies has one entry for each transaction.
type Latencies []time.Duration

// Ms is the latency that this share of the transactions did not exceed.
func (l Latencies) Ms(share float64) float64 {
	slices.Sort(l)
	return l[int(math.Ceil(share*float64(len(l))))-1].Seconds() * 1000
}

// Closed has each client begin its next transaction when its last one ends. The rate leaves out those
// that end after the time, when fewer clients compete.
func Closed(clients []Transaction, length time.Duration) (rate float64, all Latencies) {
	end := time.Now().Add(length)
	all = together(clients, func(transact Transaction) (own Latencies) {
		for began := time.Now(); ; {
			transact()
			ended := time.Now()
			if own = append(own, ended.Sub(began)); ended.After(end) {
				return own
			}
			began = ended
		}
	})
	return float64(len(all)-len(clients)) / length.Seconds(), all
}

// Count is as Closed, for so many transactions. It gives their rate.
func Count(clients []Transaction, count int) float64 {
	var begun atomic.Int64
	began := time.Now()
	together(clients, func(transact Transaction) Latencies {
		for begun.Add(1) <= int64(count) {
			transact()
		}
		return nil
	})
	return float64(count) / time.Since(began).Seconds()
}

// Open lets transactions fall due at random instants, whatever the answers do. A latency counts from
// that instant, so it includes any wait for a free client.
func Open(clients []Transaction, length time.Duration, rate float64) Latencies {
	count := int(math.Ceil(rate * length.Seconds()))
	return open(clients, rate, func(fallenDue int) bool { return fallenDue < count })
}

// OpenDuring is as Open, for as long as the work takes.
func OpenDuring(clients []Transaction, rate float64, work func()) Latencies {
	var isDone atomic.Bool
	go func() {
		work()
		isDone.Store(true)
	}()
	return open(clients, rate, func(fallenDue int) bool { return fallenDue == 0 || !isDone.Load() })
}

func open(clients []Transaction, rate float64, goesOn func(fallenDue int) bool) Latencies {
	// If it fills, the later ones still count from their own instants.
	arrivals := make(chan time.Time, 1<<16)
	go func() {
		defer close(arrivals)
		clock, due := alarm.New(), time.Now()
		defer clock.Close()
		for fallenDue := 0; goesOn(fallenDue); fallenDue++ {
			due = due.Add(time.Duration(rand.ExpFloat64() / rate * float64(time.Second)))
			clock.SleepUntil(due)
			arrivals <- due
		}
	}()
	return together(clients, func(transact Transaction) (own Latencies) {
		for due := range arrivals {
			transact()
			own = append(own, time.Since(due))
		}
		return own
	})
}

func together(clients []Transaction, run func(Transaction) Latencies) Latencies {
	each := make([]Latencies, len(clients))
	var all sync.WaitGroup
	for i, client := range clients {
		all.Go(func() { each[i] = run(client) })
	}
	all.Wait()
	return slices.Concat(each...)
}
