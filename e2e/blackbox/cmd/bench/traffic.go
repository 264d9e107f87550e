package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

// traffic counts what crosses the loopback link of the run's own network, with more and more shards.
func (b *bench) traffic() {
	must.Hold(slices.Contains([]int{0, 2, 8, 64}, b.shards), "--shards is %d: give 2, 8 or 64", b.shards)
	for _, shape := range []struct{ shards, replicas int }{{2, 1}, {8, 1}, {64, 1}, {2, 3}, {8, 3}} {
		if b.shards != 0 && b.shards != shape.shards {
			continue
		}
		fmt.Printf("%-44s %10s %10s\n", fmt.Sprintf("%d shards of %d", shape.shards, shape.replicas), "messages", "bytes")
		c := cluster.Start(cluster.Options{
			Binary: b.binary, Folder: filepath.Join(b.folder, "traffic"),
			East: shape.replicas, West: shape.replicas, MoreShards: shape.shards - 2,
			Flags: []string{"--segment-bytes", "1048576", "--cache-bytes", "1048576", "--reserve-bytes", "4194304"},
		})
		b.countTraffic(newSpread(c, 10*api.Slots))
		c.Remove()
	}
}

func (b *bench) countTraffic(s *spread) {
	const requests, requestsToAll = 200, 10
	// Each shard has then asked the others for their layouts, as it does after a change of the directory.
	time.Sleep(idleAfter)
	idle := trafficDuring(b.waitOneRun)
	idle.print("idle, in a second", idle.seconds)

	// The first pass opens the connections that the second, with the same choices, uses.
	each := func(name string, count int, request func(anySlot func() int)) {
		pass := func() {
			random := rand.New(rand.NewPCG(1, 1))
			for range count {
				request(func() int { return random.IntN(api.Slots) })
			}
			// For the second phases, which follow the answers.
			time.Sleep(300 * time.Millisecond)
		}
		pass()
		trafficDuring(pass).without(idle).print(name, float64(count))
	}
	writeAt := func(url string, slot int) {
		must.Do(s.Client.Call("PUT", api.KeyURL(url, shardedTable, rowKey(slot, 0)), rowValue, nil))
	}
	each("a write, at its owner", requests, func(anySlot func() int) {
		slot := anySlot()
		writeAt(s.ownerURL(slot), slot)
	})
	each("a write, at any shard", requests, func(anySlot func() int) { writeAt(s.ownerURL(anySlot()), anySlot()) })
	each("a transfer, at the first key's owner", requests, func(anySlot func() int) {
		from, to := anySlot(), anySlot()
		must.Get(s.Client.Transact(s.ownerURL(from), []api.Op{
			{Op: "add", Table: shardedTable, Key: api.TagOf(from) + "balance", By: -1},
			{Op: "add", Table: shardedTable, Key: api.TagOf(to) + "balance", By: 1},
		}))
	})
	each("an untagged scan of 10 rows", requestsToAll, func(anySlot func() int) { s.scanAt(s.ownerURL(anySlot()), shardedTable) })
	tables := 0
	each("a change of the layout", requestsToAll, func(func() int) {
		tables++
		must.Do(s.Client.Call("PUT", fmt.Sprint(s.ownerURL(0), "/v1/tables/t", tables), api.Object{"sharded": true}, nil))
	})

	feed := must.Get(http.Get(s.ownerURL(0) + "/v1/changes"))
	defer feed.Body.Close()
	lines := bufio.NewReader(feed.Body)
	var first struct{ Cursor string }
	must.Do(json.Unmarshal(must.Get(lines.ReadBytes('\n')), &first))
	must.Hold(first.Cursor != "", "the feed began with no cursor: %s", feed.Status)
	go io.Copy(io.Discard, lines)
	time.Sleep(time.Second)
	following := trafficDuring(b.waitOneRun)
	following.without(idle).print("a feed with no changes, in a second", following.seconds)
	fmt.Printf("  %-42s %21d\n", "its cursor", len(first.Cursor))
}

// flow is TCP segments that carry data, and the bytes of all IP packets, in some seconds.
type flow struct{ messages, bytes, seconds float64 }

func trafficDuring(work func()) flow {
	sent := func() (messages, bytes float64) {
		return networkCounter("TcpExt:", "TCPOrigDataSent"), networkCounter("IpExt:", "OutOctets")
	}
	messagesBefore, bytesBefore := sent()
	seconds := secondsOf(work)
	messages, bytes := sent()
	return flow{messages - messagesBefore, bytes - bytesBefore, seconds}
}

func (f flow) without(idle flow) flow {
	share := f.seconds / idle.seconds
	return flow{f.messages - share*idle.messages, f.bytes - share*idle.bytes, f.seconds}
}

func (f flow) print(name string, divisor float64) {
	fmt.Printf("  %-42s %10.1f %10.0f\n", name, f.messages/divisor, f.bytes/divisor)
}

// networkCounter reads a file in which each group has a line of names, and then one of values.
func networkCounter(group, name string) float64 {
	_, rest, _ := strings.Cut(read("/proc/net/netstat"), group)
	names, values, _ := strings.Cut(rest, group)
	place := slices.Index(strings.Fields(names), name)
	must.Hold(place >= 0, "this kernel does not count %s", name)
	return number(strings.Fields(values)[place])
}
