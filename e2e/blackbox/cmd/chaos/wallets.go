package main

import (
	"errors"
	"fmt"
	"log"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

const (
	walletTable, ticketTable = "wallets", "tickets"
	walletsPerSlot           = 2
	// Once there are so many tickets, each payment deletes the oldest.
	keptTickets = 40
	largestPage = 10_000
)

// wallets is money in a sharded table, most of it in the slots that move. Each payment leaves a ticket in another.
type wallets struct {
	cluster  *cluster.Cluster
	client   api.Client
	managers *managers
	slots    []int
	opening  map[string]int64

	audits, branchesInMoves atomic.Int64

	mutex    sync.Mutex
	payments []*payment
	// deletable are tickets of acknowledged payments. Any other is the only sign of its payment's outcome.
	deletable []string
}

type payment struct {
	ticket, from, to, deletes string
	amount                    int64
	outcome                   api.Outcome
}

func walletIn(slot, number int) string { return fmt.Sprint("wallet-", number, api.TagOf(slot)) }

func openWallets(c *cluster.Cluster, managers *managers) *wallets {
	w := &wallets{cluster: c, client: c.Client.Within(answerWait), managers: managers, opening: map[string]int64{}}
	c.CreateSharded(walletTable, "btree")
	c.CreateSharded(ticketTable, "lsm")
	var ops []api.Op
	for slot := range api.Slots {
		if slot < api.Slots-restlessSlots && slot%64 != 0 {
			continue
		}
		w.slots = append(w.slots, slot)
		for number := range walletsPerSlot {
			w.opening[walletIn(slot, number)] = openingBalance
			ops = append(ops, api.Op{Op: "put", Table: walletTable, Key: walletIn(slot, number), Value: openingBalance})
		}
	}
	c.Insist("POST", c.East.Primary().URL+"/v1/transactions", api.Object{"ops": ops}, nil)
	return w
}

func (w *wallets) step(_ int, random *rand.Rand) api.Outcome {
	via := pick(random, w.cluster.Replicas)
	switch choice := random.IntN(24); {
	case choice < 4:
		return w.audit(via, choice == 0)
	case choice < 6:
		return w.payInBranch(via, random)
	}
	p := w.plan(pick(random, w.slots), pick(random, w.slots), random)
	w.mutex.Lock()
	if len(w.deletable) > keptTickets {
		p.deletes, w.deletable = w.deletable[0], w.deletable[1:]
	}
	w.mutex.Unlock()
	_, err := w.client.Transact(via.URL, p.ops())
	return w.end(p, outcomeOf(err))
}

func (w *wallets) plan(fromSlot, toSlot int, random *rand.Rand) *payment {
	side := random.IntN(walletsPerSlot)
	p := &payment{from: walletIn(fromSlot, side), to: walletIn(toSlot, (side+1)%walletsPerSlot), amount: 1 + random.Int64N(20)}
	w.mutex.Lock()
	defer w.mutex.Unlock()
	p.ticket = fmt.Sprint("ticket-", len(w.payments), api.TagOf(toSlot))
	w.payments = append(w.payments, p)
	return p
}

func (p *payment) ops() []api.Op {
	ops := []api.Op{
		{Op: "add", Table: walletTable, Key: p.from, By: -p.amount},
		{Op: "add", Table: walletTable, Key: p.to, By: p.amount},
		{Op: "put", Table: ticketTable, Key: p.ticket, Value: p.amount},
	}
	if p.deletes != "" {
		ops = append(ops, api.Op{Op: "delete", Table: ticketTable, Key: p.deletes})
	}
	return ops
}

func (w *wallets) end(p *payment, outcome api.Outcome) api.Outcome {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	if p.outcome = outcome; outcome == api.Done {
		w.deletable = append(w.deletable, p.ticket)
	}
	return outcome
}

// payInBranch is an outside manager, which keeps its branch prepared for a while in a slot that is moving, if one is.
func (w *wallets) payInBranch(via *cluster.Replica, random *rand.Rand) api.Outcome {
	layout, err := w.client.Layout(via.URL)
	if err != nil {
		return api.Refused
	}
	slot := pick(random, w.slots)
	if layout.Moving != nil {
		if moving := pick(random, layout.Moving.Slots); slices.Contains(w.slots, moving) {
			slot = moving
		}
	}
	p, owner := w.plan(slot, slot, random), w.cluster.East
	if must.Get(layout.Owners())[slot] != owner.Name {
		owner = w.cluster.West
	}
	u := &use{shard: owner, xid: fmt.Sprint("payment-", random.Uint64())}
	_, err = w.client.XA(pick(random, owner.Replicas).URL, u.xid, "start", api.Object{"ops": p.ops(), "timeout_ms": 3000})
	if err != nil {
		if refusal := (*api.Refusal)(nil); !errors.As(err, &refusal) || refusal.Owner == "" {
			outcomeOf(err)
		}
		return w.end(p, api.Refused)
	}
	if w.managers.send(u, "end", nil, random) != nil || w.managers.send(u, "prepare", nil, random) != nil {
		_ = w.managers.insist(u, "rollback", nil, random) // No ticket may appear.
		return w.end(p, api.Refused)
	}
	time.Sleep(between(random, 0, 600*time.Millisecond))
	if layout, err := w.client.Layout(via.URL); err == nil {
		must.Hold(must.Get(layout.Owners())[slot] == owner.Name, "slot %d left %s while %s was prepared in it", slot, owner.Name, u.xid)
		if layout.Moving != nil && slices.Contains(layout.Moving.Slots, slot) {
			w.branchesInMoves.Add(1)
		}
	}
	w.managers.commit(u, nil, random)
	must.Hold(u.outcome == api.Done, "the commit of the prepared branch %s is %q", u.xid, u.outcome)
	return w.end(p, api.Done)
}

// audit scans all shards, under locks or at a snapshot.
func (w *wallets) audit(via *cluster.Replica, locking bool) api.Outcome {
	var page api.Result
	var err error
	if locking {
		var answer api.Answer
		if answer, err = w.client.Transact(via.URL, []api.Op{{Op: "scan", Table: walletTable}}); err == nil {
			page = answer.Results[0]
		}
	} else {
		err = w.client.Call("GET", via.URL+"/v1/tables/"+walletTable+"/keys", nil, &page)
	}
	if err == nil {
		var keys []string
		var total int64
		for _, row := range page.Rows {
			keys, total = append(keys, row.Key), total+row.Value
		}
		must.Hold(slices.Equal(keys, slices.Sorted(maps.Keys(w.opening))),
			"a scan via %s (locking: %t) does not have each wallet once, in order: %v", via.Name, locking, keys)
		must.Hold(total == int64(len(keys))*openingBalance, "a scan via %s (locking: %t) found %d in all: %v", via.Name, locking, total, page.Rows)
		w.audits.Add(1)
	}
	return outcomeOf(err)
}

// check replays the payments that committed, and compares both tables.
func (w *wallets) check() {
	var books api.Answer
	scans := []api.Op{{Op: "scan", Table: walletTable}, {Op: "scan", Table: ticketTable, Limit: largestPage}}
	w.cluster.Insist("POST", w.cluster.East.Primary().URL+"/v1/transactions", api.Object{"ops": scans}, &books)
	balances, tickets := rowsOf(books.Results[0]), rowsOf(books.Results[1])
	must.Hold(!books.Results[1].More, "there are over %d tickets: run for less long", largestPage)
	must.Hold(len(tickets) == len(books.Results[1].Rows), "a scan has a ticket twice: %v", books.Results[1].Rows)

	dueBalances, dueTickets, outcomes, deletes := maps.Clone(w.opening), map[string]int64{}, map[api.Outcome]int{}, 0
	committed := slices.DeleteFunc(slices.Clone(w.payments), func(p *payment) bool {
		outcomes[p.outcome]++
		return p.outcome == api.Refused || p.outcome == api.Unknown && tickets[p.ticket] == 0
	})
	for _, p := range committed {
		dueBalances[p.from] -= p.amount
		dueBalances[p.to] += p.amount
		dueTickets[p.ticket] = p.amount
	}
	for _, p := range committed {
		if p.deletes != "" {
			delete(dueTickets, p.deletes)
			deletes++
		}
	}
	for _, p := range w.payments {
		must.Hold(tickets[p.ticket] == dueTickets[p.ticket], "the ticket of %+v is %d, not %d", *p, tickets[p.ticket], dueTickets[p.ticket])
	}
	must.Hold(maps.Equal(balances, dueBalances), "the wallets have %v, but the payments make %v", balances, dueBalances)
	must.Hold(outcomes[api.Done] > 0 && w.audits.Load() > 0, "no payment or no audit succeeded: %v", outcomes)
	w.checkPlaces()
	log.Printf("the wallets match their payments, %d of which deleted a ticket: %v", deletes, outcomes)
	log.Printf("%d scans had each wallet once, and %d branches were seen prepared in a moving slot", w.audits.Load(), w.branchesInMoves.Load())
}

// checkPlaces asks each shard for its own rows.
func (w *wallets) checkPlaces() {
	owners, found := w.cluster.Owners(w.cluster.East), 0
	for _, shard := range w.cluster.Shards {
		var page api.Result
		w.cluster.Insist("GET", shard.Primary().URL+"/v1/tables/"+walletTable+"/keys?shard="+shard.Name, nil, &page)
		for _, row := range page.Rows {
			must.Hold(owners[api.SlotOf(row.Key)] == shard.Name, "%s shows %s, which it does not own", shard.Name, row.Key)
		}
		found += len(page.Rows)
	}
	must.Hold(found == len(w.opening), "the shards have %d wallets, not %d", found, len(w.opening))
}
