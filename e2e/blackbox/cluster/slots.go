package cluster

import (
	"fmt"

	"xashard/blackbox/api"
	"xashard/blackbox/must"
)

// CreateSharded returns once every replica knows the table.
func (c *Cluster) CreateSharded(table, engine string) {
	c.Insist("PUT", c.East.Primary().URL+"/v1/tables/"+table, api.Object{"sharded": true, "engine": engine}, nil)
	for _, shard := range c.Shards {
		// It waits for the shard's share of the commit.
		c.Owners(shard)
		shard.CatchUp()
	}
}

// Owners are those of the slots, as this shard has them.
func (c *Cluster) Owners(shard *Shard) [api.Slots]string {
	var layout api.Layout
	must.Eventually("the slots of "+shard.Name, func() (err error) {
		layout, err = c.Client.Layout(shard.Primary().URL)
		return err
	})
	return must.Get(layout.Owners())
}

// Rebalance is the arguments of a command that gives east so many slots more than half, and west the rest.
func Rebalance(surplus int, flags ...string) []string {
	east, west := fmt.Sprint("east=", api.Slots/2+surplus), fmt.Sprint("west=", api.Slots/2-surplus)
	return append([]string{"rebalance", "--weight", east, "--weight", west}, flags...)
}

// Moved lists the slots whose owners differ.
func Moved(before, after [api.Slots]string) (slots []int) {
	for slot := range api.Slots {
		if before[slot] != after[slot] {
			slots = append(slots, slot)
		}
	}
	return slots
}
