package main

import (
	"fmt"
	"log"
	"sync/atomic"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

// trial is one load on a fresh shard.
type trial struct {
	*cluster.Cluster
	primary *cluster.Replica
	client  api.Client
	// cpuBefore is the primary's processor time at the start of what is measured.
	cpuBefore float64
	failures  atomic.Int64
}

func (b *bench) newTrial(options cluster.Options) *trial {
	c := b.start(options)
	return &trial{Cluster: c, primary: c.East.Primary(), client: c.Client.Within(must.Patience)}
}

func (t *trial) startMeasuring() { t.cpuBefore = cpuSeconds(t.primary) }

// post counts a failure and goes on, since a shard that gives way under the load is a result too.
func (t *trial) post(path string, body api.Object) {
	if body == nil {
		body = api.Object{}
	}
	err := t.client.Call("POST", t.primary.URL+"/v1/"+path, body, nil)
	if err != nil && t.failures.Add(1) == 1 {
		log.Printf("a request failed: %v", err)
	}
}

func (t *trial) xa(number int, verb string, body api.Object) {
	t.post(fmt.Sprintf("xa/x%d/%s", number, verb), body)
}

func put(table string, key any) api.Op {
	return api.Op{Op: "put", Table: table, Key: fmt.Sprintf("%08v", key), Value: 1}
}
