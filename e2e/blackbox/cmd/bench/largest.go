package main

import (
	"fmt"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/network"
)

const (
	mib = 1 << 20
	// Sixteen such values and their ops just fit in one request.
	largeValueBytes = mib - 1024
	mostOps         = 100_000
	linkMbits       = 100
)

// largest counts the elections that the largest requests cause.
func (b *bench) largest() {
	fmt.Println("Over loopback:")
	b.newTrial(cluster.Options{}).sendLargest()

	fmt.Printf("With %d Mbit/s out of each replica:\n", linkMbits)
	t := b.newTrial(cluster.Options{Network: network.New()})
	for _, replica := range t.Replicas {
		replica.Host.Throttle(1000 * linkMbits)
	}
	t.sendLargest()
}

func (t *trial) sendLargest() {
	defer t.Remove()
	transact := func(ops []api.Op) func() {
		return func() { t.post("transactions", api.Object{"ops": ops}) }
	}
	many := func(verb string, value any) []api.Op {
		return opsOf(mostOps, func(number int) api.Op {
			return api.Op{Op: verb, Table: "many", Key: fmt.Sprint(number), Value: value}
		})
	}
	for _, request := range []struct {
		name string
		send func()
	}{
		{"16 MiB of writes", transact(largePuts("large", 16))},
		{"100,000 writes", transact(many("put", 1))},
		{"100,000 reads", transact(many("get", nil))},
		{"100,000 deletes", transact(many("delete", nil))},
		{"64 MiB of results", transact(opsOf(64, func(int) api.Op { return api.Op{Op: "get", Table: "large", Key: "0"} }))},
		{"a branch of 32 MiB", func() {
			t.xa(0, "start", api.Object{"ops": largePuts("first", 16)})
			t.xa(0, "ops", api.Object{"ops": largePuts("second", 16), "then": "prepare"})
			t.xa(0, "commit", nil)
		}},
		{"a branch of 800,000 keys", func() {
			t.xa(1, "start", nil)
			for part := range 8 {
				t.xa(1, "ops", api.Object{"ops": opsOf(mostOps, func(number int) api.Op {
					return api.Op{Op: "put", Table: "t", Key: fmt.Sprintf("%d%d", number, part), Value: 1}
				})})
			}
			t.xa(1, "ops", api.Object{"then": "prepare"})
			t.xa(1, "commit", nil)
		}},
	} {
		var seconds float64
		t.primary = t.East.Primary()
		elections := t.East.ElectionsDuring(func() {
			seconds = secondsOf(request.send)
			// A replica that is still receiving may yet call an election.
			t.East.CatchUp()
		})
		name := fmt.Sprintf("  %s: %d elections, %d failed", request.name, elections, t.failures.Swap(0))
		samples{seconds}.print(name, 2, "s")
	}
	samples{mostMemory(t.Cluster, "VmHWM")}.print("  peak memory of the largest replica", 1, "MiB")
}

func opsOf(count int, op func(number int) api.Op) (ops []api.Op) {
	for number := range count {
		ops = append(ops, op(number))
	}
	return ops
}

func largePuts(table string, rows int) []api.Op {
	return api.Puts("", table, rows, largeValueBytes)
}
