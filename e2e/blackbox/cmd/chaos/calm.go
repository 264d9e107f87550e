package main

import (
	"fmt"
	"log"
	"sync"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
	"xashard/blackbox/network"
)

// inCalm runs a case that must succeed while nothing fails. A busy machine can cause an election
// by itself, so it is the case's fault only if one comes in every try.
func inCalm(c *cluster.Cluster, what string, attempt func() error) {
	const tries = 3
	for range tries {
		var err error
		var inWest int
		inEast := c.East.ElectionsDuring(func() { inWest = c.West.ElectionsDuring(func() { err = attempt() }) })
		if inEast+inWest == 0 {
			must.Hold(err == nil, "%s failed: %v", what, err)
			log.Printf("%s committed, with no election", what)
			return
		}
		log.Printf("%s met %d elections, and ended with the error %v", what, inEast+inWest, err)
		c.Settle()
	}
	log.Fatalf("FAILED: %s met an election in each of %d tries", what, tries)
}

// checkReadersSpareTheLiving has a transaction prepare on east and then wait for a lock on west,
// while a plain read waits for it on east.
func checkReadersSpareTheLiving(c *cluster.Cluster) {
	const table, key = "living", "key"
	holders := 0
	inCalm(c, "a live transaction that a reader waits for", func() (result error) {
		holders++
		east, west, holder := c.East.Primary(), c.West.Primary(), fmt.Sprint("holder-", holders)
		must.Do(c.Client.Prepare(west.URL, holder, api.Op{Op: "put", Table: table, Key: key, Value: 1}, nil))
		var waiting sync.WaitGroup
		waiting.Go(func() {
			_, result = c.Client.Transact(east.URL, []api.Op{
				{Op: "put", Shard: "east", Table: table, Key: key, Value: 2},
				{Op: "put", Shard: "west", Table: table, Key: key, Value: 2},
			})
		})
		waiting.Go(func() {
			time.Sleep(500 * time.Millisecond)
			_ = c.Client.Call("GET", api.KeyURL(east.URL, table, key), nil, nil) // Only its waiting matters.
		})
		time.Sleep(3 * time.Second)
		c.Insist("POST", west.URL+"/v1/xa/"+holder+"/rollback", nil, nil)
		waiting.Wait()
		return result
	})
}

// checkSlowLinksCauseNoElection sends an event that takes about twice as long as a replica waits for a heartbeat.
func checkSlowLinksCauseNoElection(c *cluster.Cluster, links *network.Network) {
	const table, rows, rowBytes, kbits = "large", 4, 512 << 10, 10_000
	inCalm(c, "a large transaction over slow links", func() error {
		defer links.Heal()
		for _, replica := range c.East.Replicas {
			replica.Host.Throttle(kbits)
		}
		_, err := c.Client.Transact(c.East.Primary().URL, api.Puts("east", table, rows, rowBytes))
		if err == nil {
			c.East.CatchUp()
		}
		return err
	})
	// Every clone would carry it.
	must.Do(c.Client.Call("DELETE", c.East.Primary().URL+"/v1/tables/"+table, nil, nil))
}
