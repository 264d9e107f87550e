package main

import (
	"errors"
	"fmt"
	"log"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/history"
	"xashard/blackbox/must"
)

const (
	accountsPerShard = 8
	openingBalance   = 100
	// Accounts and receipts are in different engines, so each branch of a transfer spans both.
	accountTable, accountPrefix = "btree", "account-"
	receiptTable, receiptPrefix = "lsm", "receipt-"
	// Ballast makes a transfer, and a page, large. It is never read back.
	ballastTable, ballastRows, ballastBytes = "ballast", 4, 64 << 10
)

// bank moves money between the shards. Each transfer leaves a receipt on both.
type bank struct {
	cluster *cluster.Cluster
	client  api.Client
	opening map[string]int64
	homes   map[*cluster.Shard]api.Home

	mutex     sync.Mutex
	transfers []*transfer
}

type transfer struct {
	receipt, from, to string
	amount            int64
	// ops are those on east, and those on west.
	ops                 [2][]api.Op
	outcome             api.Outcome
	began, acknowledged time.Time
	heard               []history.Statement
}

func (t *transfer) String() string {
	return fmt.Sprintf("%s, %d from %s to %s, %s", t.receipt, t.amount, t.from, t.to, t.outcome)
}

func (t *transfer) end(outcome api.Outcome) {
	if t.outcome = outcome; outcome == api.Done {
		t.acknowledged = time.Now()
	}
}

func accountOn(shard *cluster.Shard, number int) string {
	return fmt.Sprint(accountPrefix, shard.Name, number)
}

func openBank(c *cluster.Cluster) *bank {
	b := &bank{cluster: c, client: c.Client.Within(answerWait), opening: map[string]int64{}, homes: homesOf(c)}
	for _, shard := range c.Shards {
		for number := range accountsPerShard {
			account := accountOn(shard, number)
			b.opening[account] = openingBalance
			c.Insist("PUT", api.KeyURL(shard.Replicas[0].URL, accountTable, account), openingBalance, nil)
		}
		c.Insist("PUT", api.KeyURL(shard.Replicas[0].URL, accountTable, restingKey), restingValue, nil)
		c.Insist("POST", shard.Replicas[0].URL+"/v1/transactions", api.Object{"ops": ballastOn(shard)}, nil)
	}
	return b
}

func homesOf(c *cluster.Cluster) map[*cluster.Shard]api.Home {
	return map[*cluster.Shard]api.Home{c.East: *c.East.Home(), c.West: *c.West.Home()}
}

func ballastOn(shard *cluster.Shard) []api.Op {
	return api.Puts(shard.Name, ballastTable, ballastRows, ballastBytes)
}

func (b *bank) step(_ int, random *rand.Rand) api.Outcome {
	via, choice := pick(random, b.cluster.Replicas), random.IntN(8)
	if choice == 0 {
		return b.audit(via)
	}
	t := b.plan(random)
	if choice < 3 {
		b.coordinate(t, random)
	} else if gtrid := b.send(b.client, t, via); gtrid != "" && (choice == 3 || t.outcome == api.Unknown) {
		b.askOutcome(t, gtrid, random)
	}
	return t.outcome
}

func (b *bank) plan(random *rand.Rand) *transfer {
	side := random.IntN(2)
	t := &transfer{
		from:   accountOn(b.cluster.Shards[side], random.IntN(accountsPerShard)),
		to:     accountOn(b.cluster.Shards[1-side], random.IntN(accountsPerShard)),
		amount: 1 + random.Int64N(20),
		began:  time.Now(),
	}
	b.mutex.Lock()
	t.receipt = fmt.Sprint(receiptPrefix, len(b.transfers))
	b.transfers = append(b.transfers, t)
	b.mutex.Unlock()

	receipt := api.Op{Op: "put", Table: receiptTable, Key: t.receipt, Value: t.amount}
	t.ops[side] = []api.Op{{Op: "add", Table: accountTable, Key: t.from, By: -t.amount, Min: new(int64)}, receipt}
	t.ops[1-side] = []api.Op{{Op: "add", Table: accountTable, Key: t.to, By: t.amount}, receipt}
	return t
}

// send makes the transfer in one request, and returns its gtrid if that is told.
func (b *bank) send(client api.Client, t *transfer, via *cluster.Replica, more ...api.Op) string {
	for side, shard := range b.cluster.Shards {
		for _, op := range t.ops[side] {
			op.Shard = shard.Name
			more = append(more, op)
		}
	}
	answer, err := client.Transact(via.URL, more)
	t.end(outcomeOf(err))
	var refusal *api.Refusal
	if !errors.As(err, &refusal) {
		return answer.Gtrid
	}
	if refusal.LastOutcome != "" {
		t.heard = append(t.heard, history.Statement{Said: refusal.LastOutcome, By: via.Name, Asked: t.began, Answered: time.Now()})
	}
	return refusal.Gtrid
}

func (b *bank) sendWithBallast(t *transfer, via *cluster.Replica) {
	b.send(b.client.Within(5*answerWait), t, via, slices.Concat(ballastOn(b.cluster.East), ballastOn(b.cluster.West))...)
}

// coordinate makes the transfer step by step, with east as its home. Others interfere between the steps.
func (b *bank) coordinate(t *transfer, random *rand.Rand) {
	var shares []api.Share
	for side, shard := range b.cluster.Shards {
		shares = append(shares, api.Share{Shard: b.homes[shard], URL: pick(random, shard.Replicas).URL, Ops: t.ops[side]})
	}
	transaction := b.client.Begin(shares...)
	defer transaction.Finish()
	interfere := func() {
		switch random.IntN(4) {
		case 0:
			b.meddle(t, transaction.Gtrid, b.cluster.West, random)
		case 1, 2:
			b.askOutcome(t, transaction.Gtrid, random)
		}
	}
	_, err := transaction.Run()
	if err == nil {
		err = transaction.Prepare()
	}
	if err == nil {
		interfere()
		err = transaction.Decide()
	}
	outcomeOf(err)
	t.end(transaction.Outcome())
	if t.outcome != api.Refused {
		interfere()
	}
}

// audit reads all accounts in one transaction.
func (b *bank) audit(via *cluster.Replica) api.Outcome {
	var ops []api.Op
	for _, shard := range b.cluster.Shards {
		ops = append(ops, api.Op{Op: "scan", Shard: shard.Name, Table: accountTable, Prefix: accountPrefix})
	}
	answer, err := b.client.Transact(via.URL, ops)
	if err == nil {
		balances, total := rowsOf(answer.Results...), int64(0)
		for account, balance := range balances {
			must.Hold(balance >= 0, "an audit via %s found %s at %d", via.Name, account, balance)
			total += balance
		}
		must.Hold(total == int64(len(b.opening))*openingBalance, "an audit via %s found %d in all: %v", via.Name, total, balances)
	}
	return outcomeOf(err)
}

// check replays the transfers that left receipts, and compares the balances.
func (b *bank) check() {
	east, west, balances := b.readBooks()
	expected, outcomes, said := maps.Clone(b.opening), map[api.Outcome]int{}, map[string]int{}
	for _, t := range b.transfers {
		committed := east[t.receipt] != 0
		must.Hold(east[t.receipt] == west[t.receipt], "a transfer is on one shard only: %v", t)
		must.Hold(committed || t.outcome != api.Done, "an acknowledged transfer is lost: %v", t)
		must.Hold(!committed || t.outcome != api.Refused, "a refused transfer committed: %v", t)
		// A gtrid has its time in whole milliseconds.
		keptUntil := t.began.Add(decisionRetention - time.Millisecond)
		for _, statement := range t.heard {
			err := statement.Check(history.Truth{Committed: committed, Acknowledged: t.acknowledged, KeptUntil: keptUntil})
			must.Hold(err == nil, "an outcome of %v is not true: %v", t, err)
			said[statement.Said]++
		}
		if committed {
			expected[t.from] -= t.amount
			expected[t.to] += t.amount
		}
		outcomes[t.outcome]++
	}
	must.Hold(maps.Equal(balances, expected), "the balances are %v, but the receipts make %v", balances, expected)
	must.Hold(outcomes[api.Done] > 0, "no transfer succeeded: %v", outcomes)
	log.Printf("the balances match %d receipts on both shards: %v", len(east), outcomes)
	log.Printf("the receipts bear out every stated outcome: %v", said)
}

// readBooks gives each shard's receipts and all balances, as of one moment. TCP may deliver a transfer
// of unknown outcome long after a partition has healed, so it reads again if one commits meanwhile.
func (b *bank) readBooks() (east, west, balances map[string]int64) {
	receipts := func(shard *cluster.Shard) map[string]int64 {
		return readAll(b.cluster, shard, receiptTable, receiptPrefix)
	}
	must.Eventually("the last transfers to end", func() error {
		east, west = receipts(b.cluster.East), receipts(b.cluster.West)
		balances = readAll(b.cluster, b.cluster.East, accountTable, accountPrefix)
		maps.Copy(balances, readAll(b.cluster, b.cluster.West, accountTable, accountPrefix))
		if !maps.Equal(east, receipts(b.cluster.East)) || !maps.Equal(west, receipts(b.cluster.West)) {
			return errors.New("the receipts still change")
		}
		return nil
	})
	return east, west, balances
}

func readAll(c *cluster.Cluster, shard *cluster.Shard, table, prefix string) map[string]int64 {
	var pages []api.Result
	url := shard.Primary().URL + "/v1/tables/" + table + "/keys?limit=1000&prefix=" + prefix
	for after := ""; ; {
		var page api.Result
		c.Insist("GET", url+after, nil, &page)
		pages = append(pages, page)
		if !page.More {
			return rowsOf(pages...)
		}
		after = "&after=" + page.Rows[len(page.Rows)-1].Key
	}
}
