package main

import (
	"errors"
	"fmt"
	"log"
	"math/rand/v2"
	"sync"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/history"
	"xashard/blackbox/must"
)

const orderTable, orderPrefix = "btree", "order-"

// managers are outside transaction managers on east. Each uses one XID again and again, and each
// use writes an order of its own, so the orders show which uses committed.
type managers struct {
	cluster *cluster.Cluster
	client  api.Client
	// names counts the XIDs that each client has given up.
	names [clients]int

	mutex sync.Mutex
	uses  []*use
}

type use struct {
	shard      *cluster.Shard
	xid, order string
	outcome    api.Outcome
	heard      []history.Statement
	// mayHaveStragglers says that a request may still be on its way, and would hit the next use.
	mayHaveStragglers bool
}

func newManagers(c *cluster.Cluster) *managers {
	return &managers{cluster: c, client: c.Client.Within(answerWait)}
}

func (m *managers) step(client int, random *rand.Rand) api.Outcome {
	u := &use{shard: m.cluster.East, xid: fmt.Sprintf("manager-%d-%d", client, m.names[client]), outcome: api.Refused}
	op := api.Op{Op: "get", Table: orderTable, Key: orderPrefix}
	if random.IntN(5) > 0 {
		m.mutex.Lock()
		u.order = fmt.Sprint(orderPrefix, len(m.uses))
		m.uses = append(m.uses, u)
		m.mutex.Unlock()
		op = api.Op{Op: "put", Table: orderTable, Key: u.order, Value: 1}
	}
	m.run(u, op, random)
	if u.mayHaveStragglers {
		m.names[client]++
	}
	if u.order == "" && u.outcome == api.Refused {
		for _, statement := range u.heard {
			err := statement.Check(history.Truth{})
			must.Hold(err == nil, "a use of %s only read and was not committed: %v", u.xid, err)
		}
	}
	return u.outcome
}

func (m *managers) run(u *use, op api.Op, random *rand.Rand) {
	if m.send(u, "start", api.Object{"ops": []api.Op{op}, "timeout_ms": 10_000}, random) != nil {
		return
	}
	err := m.send(u, "end", nil, random)
	// Now a change of primary loses the branch.
	time.Sleep(between(random, 0, 400*time.Millisecond))
	if err == nil && random.IntN(2) == 0 {
		m.commit(u, api.Object{"one_phase": true}, random)
		return
	}
	if err == nil {
		err = m.send(u, "prepare", nil, random)
	}
	if err == nil && u.order != "" && random.IntN(4) > 0 {
		m.commit(u, nil, random)
		must.Hold(u.outcome == api.Done, "the commit of the prepared branch %s is %s", u.xid, u.outcome)
		return
	}
	_ = m.insist(u, "rollback", nil, random) // Its last_outcome is noted, and no order may appear.
}

func (m *managers) commit(u *use, body api.Object, random *rand.Rand) {
	var refusal *api.Refusal
	switch err := m.insist(u, "commit", body, random); {
	case err == nil, errors.As(err, &refusal) && refusal.LastOutcome == "committed":
		u.outcome = api.Done
	case u.mayHaveStragglers:
		u.outcome = api.Unknown
	}
	// A manager that has restarted asks again.
	if random.IntN(3) == 0 {
		_ = m.send(u, "commit", body, random) // Its last_outcome is noted.
	}
}

// insist repeats a request until its answer is final.
func (m *managers) insist(u *use, verb string, body api.Object, random *rand.Rand) (err error) {
	must.Eventually("the "+verb+" of "+u.xid, func() error {
		var refusal *api.Refusal
		if err = m.send(u, verb, body, random); errors.As(err, &refusal) && refusal.Code != "XAER_RMFAIL" {
			return nil
		}
		return err
	})
	return err
}

func (m *managers) send(u *use, verb string, body api.Object, random *rand.Rand) error {
	via, asked := pick(random, u.shard.Replicas), time.Now()
	_, err := m.client.XA(via.URL, u.xid, verb, body)
	u.mayHaveStragglers = outcomeOf(err) == api.Unknown || u.mayHaveStragglers
	if refusal := (*api.Refusal)(nil); errors.As(err, &refusal) && refusal.LastOutcome != "" {
		u.heard = append(u.heard, history.Statement{Said: refusal.LastOutcome, By: via.Name, Asked: asked, Answered: time.Now()})
	}
	return err
}

func (m *managers) check() {
	orders := readAll(m.cluster, m.cluster.East, orderTable, orderPrefix)
	outcomes, statements := map[api.Outcome]int{}, 0
	for _, u := range m.uses {
		committed := orders[u.order] != 0
		for _, statement := range u.heard {
			err := statement.Check(history.Truth{Committed: committed})
			must.Hold(err == nil, "the last_outcome of %s, for %s, is not true: %v", u.xid, u.order, err)
		}
		must.Hold(committed || u.outcome != api.Done, "%s was acknowledged under %s, and is lost", u.order, u.xid)
		must.Hold(!committed || u.outcome != api.Refused, "%s was refused under %s, and committed", u.order, u.xid)
		outcomes[u.outcome]++
		statements += len(u.heard)
	}
	must.Hold(outcomes[api.Done] > 0, "no manager's order succeeded: %v", outcomes)
	log.Printf("the orders bear out %d last outcomes of reused XIDs: %v", statements, outcomes)
}
