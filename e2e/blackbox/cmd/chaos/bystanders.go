package main

import (
	"math/rand/v2"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/history"
)

// askOutcome asks any replica of any shard, and gives no uid.
func (b *bank) askOutcome(t *transfer, gtrid string, random *rand.Rand) {
	via, asked := pick(random, b.cluster.Replicas), time.Now()
	var verdict struct{ Outcome string }
	body := api.Object{"dry_run": random.IntN(4) > 0}
	if b.client.Call("POST", via.URL+"/v1/decisions/"+gtrid+"/resolve", body, &verdict) == nil {
		t.heard = append(t.heard, history.Statement{Said: verdict.Outcome, By: via.Name, Asked: asked, Answered: time.Now()})
	}
}

// meddle plays an admin who ends a prepared branch by hand. If that is allowed, it must be the outcome.
func (b *bank) meddle(t *transfer, gtrid string, shard *cluster.Shard, random *rand.Rand) {
	verb, said := "commit", "committed"
	if random.IntN(3) > 0 {
		verb, said = "rollback", "rolled_back"
	}
	via, asked := pick(random, shard.Replicas), time.Now()
	if _, err := b.client.XA(via.URL, gtrid+","+shard.Name, verb, nil); err == nil {
		t.heard = append(t.heard, history.Statement{Said: said, By: via.Name, Asked: asked, Answered: time.Now()})
	}
}
