package main

import (
	"fmt"
	"log"
	"syscall"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

// An outside manager's branch stays prepared on each shard through every fault, purge and clone.
const outsideXid, outsideValue = "outside", 7

var outsideWrite = api.Op{Op: "put", Table: "outside", Key: "key", Value: outsideValue}

func prepareOutsideBranches(c *cluster.Cluster) {
	for _, shard := range c.Shards {
		must.Do(c.Client.Prepare(shard.Primary().URL, outsideXid, outsideWrite, nil))
	}
}

func commitOutside(c *cluster.Cluster, shard *cluster.Shard, xid string) {
	untilDone("the outside branch's commit", func() api.Outcome {
		err := c.Client.Call("POST", shard.Primary().URL+"/v1/xa/"+xid+"/commit", nil, nil)
		if api.HasCode(err, "XAER_NOTA") {
			return api.Done // An earlier try committed it, or else its write is found missing.
		}
		return outcomeOf(err)
	})
}

// finishBranches commits the outside branches, sweeps, and checks that no branch is left.
func finishBranches(c *cluster.Cluster) {
	for _, shard := range c.Shards {
		url := shard.Primary().URL
		commitOutside(c, shard, outsideXid)
		var value int64
		c.Insist("GET", api.KeyURL(url, outsideWrite.Table, outsideWrite.Key), nil, &value)
		must.Hold(value == outsideValue, "the outside branch of %s wrote %d", shard.Name, value)

		must.Eventually("the last prepared branches of "+shard.Name, func() error {
			if err := c.Resolve(shard); err != nil {
				return err
			}
			branches, err := c.Client.Recover(url)
			if len(branches) > 0 {
				return fmt.Errorf("still prepared: %v", branches)
			}
			return err
		})
	}
	log.Print("the outside branches committed, and no branch is left")
}

// checkReplicas compares the replicas of each shard, then stops them and verifies their folders.
func checkReplicas(c *cluster.Cluster) {
	for _, shard := range c.Shards {
		must.Eventually("the replicas of "+shard.Name+" to reach one event", func() error { return compareChecksums(c, shard) })
		for _, replica := range shard.Replicas {
			retained := must.Get(replica.Status()).FirstRetained
			must.Hold(retained > 1, "%s never purged its binlog: run for longer, or at a higher rate", replica.Name)
		}
	}
	cluster.Stop(syscall.SIGTERM, c.Replicas...)
	for _, replica := range c.Replicas {
		must.Do(c.Verify(replica))
	}
	log.Print("binlog, engines and GTIDs agree on every replica")
}

func compareChecksums(c *cluster.Cluster, shard *cluster.Shard) error {
	sums := make([]struct{ Gtid, Checksum string }, len(shard.Replicas))
	for i, replica := range shard.Replicas {
		if err := c.Client.Call("GET", replica.URL+"/v1/admin/checksum", nil, &sums[i]); err != nil {
			return err
		}
		if sums[i].Gtid != sums[0].Gtid {
			return fmt.Errorf("they are at %v", sums)
		}
		must.Hold(sums[i].Checksum != "" && sums[i] == sums[0], "the replicas of %s differ: %v", shard.Name, sums)
	}
	log.Printf("the replicas of %s have the checksum %s at %s", shard.Name, sums[0].Checksum, sums[0].Gtid)
	return nil
}
