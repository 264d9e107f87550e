package main

import (
	"bytes"
	"fmt"
	"net"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

// Less than the time that a replica gives a body to arrive.
const crowdStays = 5 * time.Second

// crowds ask for full pages that they do not read, and send the largest bodies without their end.
// The larger crowd is past the limit of connections.
func (b *bench) crowds() {
	for _, pairs := range []int{b.size, 10 * b.size} {
		fmt.Printf("%d slow readers and as many slow writers at the primary:\n", pairs)
		t := b.newTrial(cluster.Options{})
		t.crowd(t.primary, pairs)

		fmt.Println("The same at a replica that forwards:")
		t = b.newTrial(cluster.Options{})
		t.crowd(t.East.Follower(), pairs)
	}
}

func (t *trial) crowd(target *cluster.Replica, pairs int) {
	defer t.Remove()
	t.post("transactions", api.Object{"ops": largePuts("large", 4)})
	must.Do(t.client.Prepare(t.primary.URL, "holder", put("held", 0), nil))
	body := bytes.Repeat([]byte(" "), 16*mib)
	var connections []net.Conn
	for range pairs {
		connections = append(connections,
			must.Get(api.SlowReader(target.URL+"/v1/tables/large/keys")),
			must.Get(api.SlowWriter(target.URL+"/v1/transactions", body)))
	}
	time.Sleep(crowdStays)

	// A connection from before the crowd would have its place already.
	var err error
	seconds := secondsOf(func() { _, err = api.NewClient(nil, "").XA(target.URL, "holder", "commit", nil) })
	samples{mostMemory(t.Cluster, "VmHWM")}.print("  peak memory of the largest replica", 1, "MiB")
	if err == nil {
		samples{1000 * seconds}.print("  a commit meanwhile", 1, "ms")
	} else {
		fmt.Printf("  a commit meanwhile failed: %v\n", err)
	}
	for _, connection := range connections {
		connection.Close()
	}
}
