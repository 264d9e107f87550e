package main

import (
	"errors"
	"fmt"
	"log"
	"maps"
	"math/rand/v2"
	"sync"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

const (
	accountsPerShard = 8
	openingBalance   = 100
	// Accounts and receipts are in different engines, so each branch of a transfer spans both.
	accountTable, accountPrefix = "btree", "account-"
	receiptTable, receiptPrefix = "lsm", "receipt-"
)

// bank moves money between the shards. Each transfer leaves a receipt on both.
type bank struct {
	cluster *cluster.Cluster
	client  api.Client
	opening map[string]int64

	mutex     sync.Mutex
	transfers []*transfer
}

type transfer struct {
	receipt, from, to string
	amount            int64
	outcome           api.Outcome
}

func accountOn(shard *cluster.Shard, number int) string {
	return fmt.Sprint(accountPrefix, shard.Name, number)
}

func openBank(c *cluster.Cluster) *bank {
	b := &bank{cluster: c, client: c.Client.Within(answerWait), opening: map[string]int64{}}
	for _, shard := range c.Shards {
		for number := range accountsPerShard {
			account := accountOn(shard, number)
			b.opening[account] = openingBalance
			c.Insist("PUT", api.KeyURL(shard.Replicas[0].URL, accountTable, account), openingBalance, nil)
		}
	}
	return b
}

func (b *bank) step(_ int, random *rand.Rand) api.Outcome {
	via := pick(random, b.cluster.Replicas)
	if random.IntN(8) == 0 {
		return b.audit(via)
	}
	side := random.IntN(2)
	from, to := b.cluster.Shards[side], b.cluster.Shards[1-side]
	t := &transfer{
		from:   accountOn(from, random.IntN(accountsPerShard)),
		to:     accountOn(to, random.IntN(accountsPerShard)),
		amount: 1 + random.Int64N(20),
	}
	b.mutex.Lock()
	t.receipt = fmt.Sprint(receiptPrefix, len(b.transfers))
	b.transfers = append(b.transfers, t)
	b.mutex.Unlock()

	_, err := b.client.Transact(via.URL, []api.Op{
		{Op: "add", Shard: from.Name, Table: accountTable, Key: t.from, By: -t.amount, Min: new(int64)},
		{Op: "add", Shard: to.Name, Table: accountTable, Key: t.to, By: t.amount},
		{Op: "put", Shard: from.Name, Table: receiptTable, Key: t.receipt, Value: t.amount},
		{Op: "put", Shard: to.Name, Table: receiptTable, Key: t.receipt, Value: t.amount},
	})
	t.outcome = outcomeOf(err)
	return t.outcome
}

// audit reads all accounts in one transaction.
func (b *bank) audit(via *cluster.Replica) api.Outcome {
	var ops []api.Op
	for _, shard := range b.cluster.Shards {
		ops = append(ops, api.Op{Op: "scan", Shard: shard.Name, Table: accountTable, Prefix: accountPrefix})
	}
	results, err := b.client.Transact(via.URL, ops)
	if err == nil {
		balances, total := rowsOf(results...), int64(0)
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
	expected, outcomes := maps.Clone(b.opening), map[api.Outcome]int{}
	for _, t := range b.transfers {
		committed := east[t.receipt] != 0
		must.Hold(east[t.receipt] == west[t.receipt], "a transfer is on one shard only: %+v", *t)
		must.Hold(committed || t.outcome != api.Done, "an acknowledged transfer is lost: %+v", *t)
		must.Hold(!committed || t.outcome != api.Refused, "a refused transfer committed: %+v", *t)
		if committed {
			expected[t.from] -= t.amount
			expected[t.to] += t.amount
		}
		outcomes[t.outcome]++
	}
	must.Hold(maps.Equal(balances, expected), "the balances are %v, but the receipts make %v", balances, expected)
	must.Hold(outcomes[api.Done] > 0, "no transfer succeeded: %v", outcomes)
	log.Printf("the balances match %d receipts on both shards: %v", len(east), outcomes)
}

// readBooks gives each shard's receipts and all balances, as of one moment. TCP may deliver a transfer
// of unknown outcome long after a partition has healed, so it reads again if one commits meanwhile.
func (b *bank) readBooks() (east, west, balances map[string]int64) {
	receipts := func(shard *cluster.Shard) map[string]int64 { return b.readAll(shard, receiptTable, receiptPrefix) }
	must.Eventually("the last transfers to end", func() error {
		east, west = receipts(b.cluster.East), receipts(b.cluster.West)
		balances = b.readAll(b.cluster.East, accountTable, accountPrefix)
		maps.Copy(balances, b.readAll(b.cluster.West, accountTable, accountPrefix))
		if !maps.Equal(east, receipts(b.cluster.East)) || !maps.Equal(west, receipts(b.cluster.West)) {
			return errors.New("the receipts still change")
		}
		return nil
	})
	return east, west, balances
}

func (b *bank) readAll(shard *cluster.Shard, table, prefix string) map[string]int64 {
	var pages []api.Result
	url := shard.Primary().URL + "/v1/tables/" + table + "/keys?limit=1000&prefix=" + prefix
	for after := ""; ; {
		var page api.Result
		b.cluster.Insist("GET", url+after, nil, &page)
		pages = append(pages, page)
		if !page.More {
			return rowsOf(pages...)
		}
		after = "&after=" + page.Rows[len(page.Rows)-1].Key
	}
}
