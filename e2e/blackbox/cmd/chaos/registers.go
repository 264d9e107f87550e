package main

import (
	"encoding/json"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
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
	homes     map[*cluster.Shard]api.Home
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
	return &registers{cluster: c, client: c.Client.Within(answerWait), homes: homesOf(c), began: time.Now(), file: file}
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
	reads := random.Perm(history.Keys)[:1+random.IntN(history.Keys)]
	writes := random.Perm(history.Keys)[:random.IntN(history.Keys)]
	switch choice := random.IntN(20); {
	case choice < 4:
		return r.get(t, pick(random, r.shardOf(key).Replicas), key, "linearizable")
	case choice < 6:
		return r.plainScan(t, pick(random, r.shardOf(key).Replicas), key%2)
	case choice < 8:
		return r.put(t, pick(random, r.shardOf(key).Replicas), key)
	case choice < 10:
		return r.scan(t, pick(random, r.cluster.Replicas))
	case choice < 12:
		return r.interactive(t, random, reads, writes, func() {})
	case choice < 13:
		return r.raceWithRival(t, random, key)
	}
	return r.transact(t, pick(random, r.cluster.Replicas), reads, writes)
}

func (r *registers) get(t history.Transaction, via *cluster.Replica, key int, consistency string) api.Outcome {
	return r.record(t, via.Name, func() (history.Values, error) {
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
	return r.record(t, via.Name, func() (history.Values, error) {
		return nil, r.client.Call("PUT", api.KeyURL(via.URL, tableOf(t.Group), nameOf(t.Group, key)), t.Writes[key], nil)
	})
}

// plainScan reads the group's keys on one shard, outside any transaction.
func (r *registers) plainScan(t history.Transaction, via *cluster.Replica, side int) api.Outcome {
	return r.record(t, via.Name, func() (history.Values, error) {
		var page api.Result
		err := r.client.Call("GET", via.URL+"/v1/tables/"+tableOf(t.Group)+"/keys?prefix="+prefixOf(t.Group), nil, &page)
		found, values := rowsOf(page), history.Values{}
		for key := side; key < history.Keys; key += 2 {
			values[key] = found[nameOf(t.Group, key)]
		}
		return values, err
	})
}

// scan reads the whole group in one transaction, under range locks.
func (r *registers) scan(t history.Transaction, via *cluster.Replica) api.Outcome {
	var ops []api.Op
	for _, shard := range r.cluster.Shards {
		ops = append(ops, api.Op{Op: "scan", Shard: shard.Name, Table: tableOf(t.Group), Prefix: prefixOf(t.Group)})
	}
	return r.record(t, via.Name, func() (history.Values, error) {
		answer, err := r.client.Transact(via.URL, ops)
		found, values := rowsOf(answer.Results...), history.Values{}
		for key := range history.Keys {
			values[key] = found[nameOf(t.Group, key)]
		}
		return values, err
	})
}

// plan gives the ops that read and then write these keys, and notes the writes in t.
func (r *registers) plan(t *history.Transaction, reads, writes []int) (ops []api.Op) {
	t.Writes = history.Values{}
	for i, key := range slices.Concat(reads, writes) {
		op := api.Op{Op: "get", Shard: r.shardOf(key).Name, Table: tableOf(t.Group), Key: nameOf(t.Group, key)}
		if i >= len(reads) {
			t.Writes[key] = r.lastValue.Add(1)
			op.Op, op.Value = "put", t.Writes[key]
		}
		ops = append(ops, op)
	}
	return ops
}

// valuesRead takes one result for each op, or none.
func valuesRead(group int, ops []api.Op, results []api.Result) history.Values {
	values := history.Values{}
	for i, result := range results {
		if ops[i].Op == "get" {
			values[must.Get(strconv.Atoi(strings.TrimPrefix(ops[i].Key, prefixOf(group))))] = result.Value
		}
	}
	return values
}

func (r *registers) transact(t history.Transaction, via *cluster.Replica, reads, writes []int) api.Outcome {
	ops := r.plan(&t, reads, writes)
	return r.record(t, via.Name, func() (history.Values, error) {
		answer, err := r.client.Transact(via.URL, ops)
		return valuesRead(t.Group, ops, answer.Results), err
	})
}

// interactive is coordinated by the client, which calls beforeDecision once all branches are prepared.
func (r *registers) interactive(t history.Transaction, random *rand.Rand, reads, writes []int, beforeDecision func()) api.Outcome {
	planned := r.plan(&t, reads, writes)
	var shares []api.Share
	var ops []api.Op
	for _, shard := range r.cluster.Shards {
		share := api.Share{Shard: r.homes[shard], URL: pick(random, shard.Replicas).URL}
		for _, op := range planned {
			if op.Shard == shard.Name {
				op.Shard = ""
				share.Ops = append(share.Ops, op)
			}
		}
		if len(share.Ops) > 0 {
			shares, ops = append(shares, share), append(ops, share.Ops...)
		}
	}
	transaction := r.client.Begin(shares...)
	defer transaction.Finish()
	return r.record(t, "its own coordinator", func() (history.Values, error) {
		results, err := transaction.Run()
		if err == nil {
			err = transaction.Prepare()
		}
		if err == nil {
			beforeDecision()
			err = transaction.Decide()
		}
		if outcomeOf(err) != transaction.Outcome() {
			// An answer was lost before the decision, which will now never be sent.
			err = &api.Refusal{SafeToRetry: true}
		}
		return valuesRead(t.Group, ops, results), err
	})
}

// raceWithRival reads a key on one shard and writes one on the other. Before it decides, a rival
// overwrites the first and then reads the second, which shows whether the read lock still holds.
func (r *registers) raceWithRival(t history.Transaction, random *rand.Rand, read int) api.Outcome {
	const headStart = 150 * time.Millisecond
	written, rival := read^1, history.Transaction{Group: t.Group, Client: clients + t.Client}
	writeVia, readVia := pick(random, r.shardOf(read).Replicas), pick(random, r.shardOf(written).Replicas)
	var racing sync.WaitGroup
	defer racing.Wait()
	return r.interactive(t, random, []int{read}, []int{written}, func() {
		racing.Go(func() {
			r.put(rival, writeVia, read)
			r.get(rival, readVia, written, "linearizable")
		})
		time.Sleep(headStart)
	})
}

func (r *registers) record(t history.Transaction, via string, send func() (history.Values, error)) api.Outcome {
	t.Via, t.Call = via, time.Since(r.began)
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
