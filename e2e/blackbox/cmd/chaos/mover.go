package main

import (
	"context"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

const (
	// A shard gives away its highest slots, so these are the ones that go back and forth.
	restlessSlots = 64
	// A branch stays prepared in this one through every fault.
	pinnedSlot             = api.Slots - 20
	pinnedTable, pinnedXid = "pinned", "pinned"
	panicStatus            = 101
)

// mover runs `xashard rebalance` back and forth, and kills it at random moments.
type mover struct {
	cluster *cluster.Cluster
	binary  string
	output  *os.File
	stop    func()

	owners     [api.Slots]string
	movedSlots int
	endings    map[string]int
}

func startMover(c *cluster.Cluster, binary, folder string, seed uint64) *mover {
	c.CreateSharded(pinnedTable, "btree")
	pin := api.Op{Op: "put", Table: pinnedTable, Key: api.TagOf(pinnedSlot), Value: outsideValue}
	must.Do(c.Client.Prepare(c.West.Primary().URL, pinnedXid, pin, nil))

	m := &mover{cluster: c, binary: binary, owners: c.Owners(c.East), endings: map[string]int{}}
	m.output = must.Get(os.Create(filepath.Join(folder, "rebalance.log")))
	stopping, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		random := rand.New(rand.NewPCG(seed, clients+1))
		for surplus := restlessSlots; stopping.Err() == nil; {
			movedBefore := m.movedSlots
			if m.runOnce(stopping, surplus, random) || m.movedSlots > movedBefore {
				surplus = restlessSlots - surplus
			}
		}
	})
	m.stop = func() {
		cancel()
		running.Wait()
	}
	return m
}

func (m *mover) runOnce(stopping context.Context, surplus int, random *rand.Rand) (finished bool) {
	// One that follows a killed one spends its first 3 s waiting.
	life, cancel := context.WithTimeout(stopping, between(random, 3*time.Second, 18*time.Second))
	defer cancel()
	via := pick(random, m.cluster.Replicas)
	// Slow, so that rows change between their copy and the change of owner.
	arguments := cluster.Rebalance(surplus, "--rows-per-second", "200", "--max-pause-ms", "2000", "--url", via.URL)
	fmt.Fprintln(m.output, time.Now().UTC().Format("15:04:05.000000"), arguments)
	command := exec.CommandContext(life, m.binary, arguments...)
	command.Stdout, command.Stderr = m.output, m.output
	switch err := command.Run(); {
	case err == nil:
		m.endings["finished"]++
		finished = true
	case life.Err() != nil:
		m.endings["killed"]++
	default:
		status := command.ProcessState.ExitCode()
		must.Hold(status > 0 && status != panicStatus, "xashard rebalance crashed (%v): see %s", err, m.output.Name())
		m.endings["failed"]++
		time.Sleep(300 * time.Millisecond)
	}
	if layout, err := m.cluster.Client.Within(answerWait).Layout(via.URL); err == nil {
		m.note(must.Get(layout.Owners()))
	}
	return finished
}

func (m *mover) note(owners [api.Slots]string) {
	m.movedSlots += len(cluster.Moved(m.owners, owners))
	m.owners = owners
	must.Hold(owners[pinnedSlot] == m.cluster.West.Name, "slot %d moved while a branch was prepared in it", pinnedSlot)
}

// unpin commits the pinned branch, after the mover has stopped.
func (m *mover) unpin() {
	m.note(m.cluster.Owners(m.cluster.East))
	must.Hold(m.movedSlots > 0, "no slot moved during the faults: see %s, or run for longer", m.output.Name())
	log.Printf("slots changed hands at least %d times, in these rebalances: %v", m.movedSlots, m.endings)
	commitOutside(m.cluster, m.cluster.West, pinnedXid)
}

// finish shows that the killed movers have left nothing in the way of the next, and that the shards agree.
func (m *mover) finish() {
	c := m.cluster
	url := c.East.Primary().URL
	// Twice as many, so that some move whatever the last mover did.
	must.Eventually("the last rebalance", func() error {
		_, err := cluster.Output(m.binary, cluster.Rebalance(2*restlessSlots, "--max-pause-ms", "5000", "--url", url)...)
		return err
	})
	for _, shard := range c.Shards {
		var layout api.Layout
		c.Insist("GET", shard.Primary().URL+"/v1/slots", nil, &layout)
		must.Hold(layout.Moving == nil && layout.Shards[c.East.Name] == api.Slots/2+2*restlessSlots,
			"after the last rebalance %s has %+v", shard.Name, layout)
	}
	owners := c.Owners(c.East)
	disputed := cluster.Moved(owners, c.Owners(c.West))
	must.Hold(len(disputed) == 0, "the shards disagree on who owns the slots %v", disputed)
	must.Hold(owners[pinnedSlot] == c.East.Name, "slot %d stays though its branch has committed", pinnedSlot)
	var value int64
	c.Insist("GET", api.KeyURL(url, pinnedTable, api.TagOf(pinnedSlot)), nil, &value)
	must.Hold(value == outsideValue, "the pinned branch wrote %d", value)
	log.Print("a last rebalance finished, and the shards agree on one owner for each slot")
}
