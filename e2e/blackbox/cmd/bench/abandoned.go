package main

import (
	"fmt"
	"syscall"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

// abandoned times how long the locks of transactions that nobody ends outlast their timeout.
func (b *bench) abandoned() {
	c := b.start(cluster.Options{West: 3})
	defer c.Remove()
	fmt.Printf("%d transactions that east began, with a timeout of %d s, hold a key on each shard.\n", b.size, b.seconds)
	b.lateness(c, c.East, func() {}).print("East's key is written after the timeout", 0, "ms")
	b.lateness(c, c.West, func() {}).print("West's key", 0, "ms")
	killEast := func() { cluster.Stop(syscall.SIGKILL, c.East.Replicas...) }
	b.lateness(c, c.West, killEast).print("West's key, when all of east was killed", 0, "ms")
}

// lateness counts from before each begin until a waiting writer has committed, so it errs on the late side.
func (b *bench) lateness(c *cluster.Cluster, watched *cluster.Shard, meanwhile func()) samples {
	timeout := time.Duration(b.seconds) * time.Second
	transactions, watchedURL := c.East.Primary().URL+"/v1/transactions/", watched.Primary().URL
	deadlines := make([]time.Time, b.size)
	each(b.size, usualClients, func(number int) {
		var begun struct{ ID string }
		deadlines[number] = time.Now().Add(timeout)
		must.Do(c.Client.Call("POST", transactions+"begin", api.Object{"timeout_ms": timeout.Milliseconds()}, &begun))
		here, there := put("held", number), put("held", number)
		there.Shard = c.West.Name
		must.Do(c.Client.Call("POST", transactions+begun.ID+"/ops", api.Object{"ops": []api.Op{here, there}}, nil))
	})
	meanwhile()
	must.Hold(time.Now().Before(deadlines[0]), "beginning them took longer than their timeout: raise --seconds")
	late := make(samples, b.size)
	each(b.size, b.size, func(number int) {
		add := api.Op{Op: "add", Table: "held", Key: put("held", number).Key, By: -1}
		answer := must.Get(c.Client.Within(must.Patience).Transact(watchedURL, []api.Op{add}))
		late[number] = 1000 * time.Since(deadlines[number]).Seconds()
		must.Hold(answer.Results[0].Value < 0, "an abandoned transaction's write to %s took effect", add.Key)
	})
	return late
}
