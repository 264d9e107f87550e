package main

import (
	"encoding/json"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/history"
	"xashard/blackbox/must"
)

// A few groups are in use at a time, and then fresh ones, so that no group's history grows long.
const (
	groupsAtOnce = 2
	groupLife    = 30 * time.Second
)

// registers is the workload whose history Porcupine judges. A group's even keys are on east and
// its odd keys on west.
type registers struct {
	cluster   *cluster.Cluster
	client    api.Client
	began     time.Time
	lastValue atomic.Int64

	mutex   sync.Mutex
	history []history.Transaction
	file    *json.Encoder
}

func newRegisters(c *cluster.Cluster, path string) *registers {
	for _, shard := range c.Shards {
		for _, engine := range engines {
			c.Insist("PUT", shard.Primary().URL+"/v1/tables/"+engine, api.Object{"engine": engine}, nil)
		}
	}
	file := json.NewEncoder(must.Get(os.Create(path)))
	return &registers{cluster: c, client: c.Client.Within(answerWait), began: time.Now(), file: file}
}

// engines are also the names of the two tables.
var engines = []string{"btree", "lsm"}

func tableOf(group int) string { return engines[group%len(engines)] }

func prefixOf(group int) string { return fmt.Sprintf("g%d-", group) }

func nameOf(group, key int) string { return fmt.Sprint(prefixOf(group), key) }

func (r *registers) shardOf(key int) *cluster.Shard { return r.cluster.Shards[key%2] }

func (r *registers) groupsSoFar() int { return (int(time.Since(r.began)/groupLife) + 1) * groupsAtOnce }

func (r *registers) step(client int, random *rand.Rand) api.Outcome {
	t := history.Transaction{Client: client, Group: r.groupsSoFar() - 1 - random.IntN(groupsAtOnce)}
	key := random.IntN(history.Keys)
	switch choice := random.IntN(10); {
	case choice < 3:
		return r.get(t, pick(random, r.shardOf(key).Replicas), key, "linearizable")
	case choice < 4:
		return r.put(t, pick(random, r.shardOf(key).Replicas), key)
	case choice < 5:
		return r.scan(t, pick(random, r.cluster.Replicas))
	}
	reads := random.Perm(history.Keys)[:1+random.IntN(history.Keys)]
	writes := random.Perm(history.Keys)[:random.IntN(history.Keys)]
	return r.transact(t, pick(random, r.cluster.Replicas), reads, writes)
}

func (r *registers) get(t history.Transaction, via *cluster.Replica, key int, consistency string) api.Outcome {
	return r.record(t, via, func() (history.Values, error) {
		var value int64
		url := api.KeyURL(via.URL, tableOf(t.Group), nameOf(t.Group, key)) + "?consistency=" + consistency
		err := r.client.Call("GET", url, nil, &value)
		if api.HasCode(err, "NOT_FOUND") {
			err = nil
		}
		return history.Values{key: value}, err
	})
}

func (r *registers) put(t history.Transaction, via *cluster.Replica, key int) api.Outcome {
	t.Writes = history.Values{key: r.lastValue.Add(1)}
	return r.record(t, via, func() (history.Values, error) {
		return nil, r.client.Call("PUT", api.KeyURL(via.URL, tableOf(t.Group), nameOf(t.Group, key)), t.Writes[key], nil)
	})
}

// scan reads the whole group in one transaction, under range locks.
func (r *registers) scan(t history.Transaction, via *cluster.Replica) api.Outcome {
	var ops []api.Op
	for _, shard := range r.cluster.Shards {
		ops = append(ops, api.Op{Op: "scan", Shard: shard.Name, Table: tableOf(t.Group), Prefix: prefixOf(t.Group)})
	}
	return r.record(t, via, func() (history.Values, error) {
		results, err := r.client.Transact(via.URL, ops)
		found, values := rowsOf(results...), history.Values{}
		for key := range history.Keys {
			values[key] = found[nameOf(t.Group, key)]
		}
		return values, err
	})
}

func (r *registers) transact(t history.Transaction, via *cluster.Replica, reads, writes []int) api.Outcome {
	var ops []api.Op
	t.Writes = history.Values{}
	for i, key := range slices.Concat(reads, writes) {
		op := api.Op{Op: "get", Shard: r.shardOf(key).Name, Table: tableOf(t.Group), Key: nameOf(t.Group, key)}
		if i >= len(reads) {
			op.Op, op.Value = "put", r.lastValue.Add(1)
			t.Writes[key] = op.Value
		}
		ops = append(ops, op)
	}
	return r.record(t, via, func() (history.Values, error) {
		results, err := r.client.Transact(via.URL, ops)
		if err != nil {
			return nil, err
		}
		values := history.Values{}
		for i, key := range reads {
			values[key] = results[i].Value
		}
		return values, nil
	})
}

func (r *registers) record(t history.Transaction, via *cluster.Replica, send func() (history.Values, error)) api.Outcome {
	t.Via, t.Call = via.Name, time.Since(r.began)
	reads, err := send()
	t.Return, t.Outcome = time.Since(r.began), outcomeOf(err)
	if t.Outcome == api.Done {
		t.Reads = reads
	}
	r.mutex.Lock()
	defer r.mutex.Unlock()
	r.history = append(r.history, t)
	must.Do(r.file.Encode(t))
	return t.Outcome
}

// check first reads every group once more, so that a write lost long after it was made shows.
func (r *registers) check(folder string) {
	for group := range r.groupsSoFar() {
		untilDone("a last read", func() api.Outcome {
			return r.scan(history.Transaction{Group: group}, r.cluster.Replicas[0])
		})
	}
	for _, verdict := range history.Check(r.history, must.Patience) {
		picture := filepath.Join(folder, fmt.Sprintf("group-%d.html", verdict.Group))
		must.Do(verdict.Draw(picture))
		log.Fatalf("FAILED: Porcupine's verdict on group %d is %s: see %s", verdict.Group, verdict.Result, picture)
	}
	outcomes := map[api.Outcome]int{}
	for _, transaction := range r.history {
		outcomes[transaction.Outcome]++
	}
	log.Printf("the history is strictly serializable: %v", outcomes)
}

func untilDone(what string, attempt func() api.Outcome) {
	must.Eventually(what, func() error {
		if outcome := attempt(); outcome != api.Done {
			return fmt.Errorf("the outcome is %s", outcome)
		}
		return nil
	})
}

func rowsOf(results ...api.Result) map[string]int64 {
	rows := map[string]int64{}
	for _, result := range results {
		for _, row := range result.Rows {
			rows[row.Key] = row.Value
		}
	}
	return rows
}
