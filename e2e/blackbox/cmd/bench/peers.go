package main

import (
	"flag"
	"fmt"
	"math"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"time"

	"xashard/blackbox/cluster"
	"xashard/blackbox/load"
	"xashard/blackbox/must"
	"xashard/blackbox/systems"
)

const warmUp = 300 * time.Millisecond

var (
	systemTitles = map[string]string{"xashard": "xashard", "baseline": "Baseline", "postgres": "PostgreSQL", "etcd": "etcd"}
	roundTrips   = map[string]time.Duration{"loopback": 0, "2ms": 2 * time.Millisecond}
)

// peerOptions are those of the section peers.
type peerOptions struct {
	jobs, systems, networks, tls []string
	clients, offered             int
	publish                      string
}

func (o *peerOptions) define() {
	var jobNames []string
	for _, j := range jobs {
		jobNames = append(jobNames, j.name)
	}
	choice(&o.jobs, "jobs", jobNames)
	choice(&o.systems, "systems", []string{"xashard", "postgres", "etcd"}, "baseline")
	choice(&o.networks, "networks", []string{"loopback", "2ms"})
	choice(&o.tls, "tls", []string{"off", "on"})
	count(&o.clients, "clients", usualClients, "the number of clients in the section peers")
	flag.IntVar(&o.offered, "offered", 0, "the fixed rate in the section peers; 0 derives it from the rates, and -1 leaves those runs out")
	flag.StringVar(&o.publish, "publish", "", "the folder docs, for the section peers to write its table and chart to")
}

// choice defines an option that takes some of these words.
func choice(chosen *[]string, name string, usual []string, others ...string) {
	*chosen = usual
	known := slices.Concat(usual, others)
	usage := fmt.Sprintf("for the section peers, some of %s (default %s)", strings.Join(known, ","), strings.Join(usual, ","))
	flag.Func(name, usage, func(text string) error {
		words := strings.Split(text, ",")
		*chosen = slices.DeleteFunc(slices.Clone(known), func(word string) bool { return !slices.Contains(words, word) })
		if len(*chosen) != len(words) {
			return fmt.Errorf("give some of %s, each once", strings.Join(known, ","))
		}
		return nil
	})
}

// entrant is a running system.
type entrant struct {
	systems.System
	title string
	// expected is what its acknowledged commits add up to.
	expected systems.Totals
}

func (b *bench) peers() {
	o := b.peerOptions
	must.Hold(b.accounts >= systems.ScanRows, "--accounts must be at least %d, the length of a scan", systems.ScanRows)
	defer confineLoad()()
	var all []comparison
	for _, network := range o.networks {
		for _, tls := range o.tls {
			link := &systems.Link{RoundTrip: roundTrips[network], Log: filepath.Join(b.folder, "delay.log")}
			setup := systems.Setup{Folder: b.folder, Link: link, Keys: b.accounts}
			setting := strings.Replace(network, "ms", " ms", 1)
			if tls == "on" {
				setup.Credentials, setting = b.credentials, setting+", TLS"
			}
			all = append(all, b.compareIn(setup, setting)...)
		}
	}
	slices.SortStableFunc(all, func(a, b comparison) int {
		return slices.Index(o.jobs, a.job.name) - slices.Index(o.jobs, b.job.name)
	})
	fmt.Print("\n", table(all))
	if o.publish != "" {
		publish(o.publish, all)
	}
}

func (b *bench) compareIn(setup systems.Setup, setting string) (all []comparison) {
	defer setup.Link.Close()
	fmt.Printf("\n%s: a round trip between idle replicas takes %.2f ms\n", setting, setup.Link.Measure().Seconds()*1000)
	var entrants []*entrant
	for _, name := range b.peerOptions.systems {
		e := &entrant{System: b.startSystem(name, setup), title: systemTitles[name]}
		defer e.Stop()
		entrants = append(entrants, e)
	}
	// No run should pay for writing out what was loaded.
	syscall.Sync()
	for _, j := range jobs {
		if slices.Contains(b.peerOptions.jobs, j.name) {
			c := comparison{job: j, setting: setting}
			b.compare(&c, entrants)
			c.print()
			all = append(all, c)
		}
	}
	for _, e := range entrants {
		found := e.Totals()
		must.Hold(found == e.expected, "the data of %s adds up to %+v, but its commits to %+v", e.title, found, e.expected)
	}
	return all
}

func (b *bench) startSystem(name string, setup systems.Setup) systems.System {
	options := cluster.Options{Binary: b.binary, Folder: filepath.Join(b.folder, name)}
	switch name {
	case "postgres":
		return systems.StartPostgres(setup, b.postgres, b.peerOptions.clients)
	case "etcd":
		return systems.StartEtcd(setup)
	case "baseline":
		options.Binary, options.PortOffset = b.baselineBinary, 10
	}
	if slices.Contains(b.peerOptions.jobs, "across") {
		options.West = 3
	}
	return systems.StartXashard(setup, options)
}

// compare takes turns at full speed, and then turns at one fixed rate.
func (b *bench) compare(c *comparison, entrants []*entrant) {
	length, skewed := time.Duration(b.seconds)*time.Second, load.NewZipf(b.accounts)
	run := func(e *entrant, drive func([]load.Transaction) load.Latencies) {
		var workers []*worker
		var transactions []load.Transaction
		for _, client := range e.Clients(b.peerOptions.clients) {
			w := &worker{client: client, keys: b.accounts, skewed: skewed}
			workers, transactions = append(workers, w), append(transactions, c.job.of(w))
		}
		if commits := len(drive(transactions)); c.job.effect != nil {
			c.job.effect(workers[0].client, &e.expected, int64(commits))
		}
		checkHottest(workers)
		e.CatchUp()
	}
	// inTurns keeps only what the last try of each turn measured.
	inTurns := func(takesPart func(*score) bool, measure func([]load.Transaction) (load.Latencies, func(*score))) {
		for range b.repeats {
			records := map[*score]func(*score){}
			b.undisturbed(func() {
				for i, s := range c.scores {
					if takesPart(s) {
						run(entrants[i], func(clients []load.Transaction) (latencies load.Latencies) {
							latencies, records[s] = measure(clients)
							return latencies
						})
					}
				}
			})
			for s, record := range records {
				record(s)
			}
		}
	}

	for _, e := range entrants {
		s := &score{title: e.title, hasJob: c.job.of(&worker{client: e.Clients(1)[0]}) != nil}
		if c.scores = append(c.scores, s); s.hasJob {
			run(e, func(clients []load.Transaction) load.Latencies {
				_, latencies := load.Closed(clients, warmUp)
				return latencies
			})
		}
	}
	inTurns(func(s *score) bool { return s.hasJob }, func(clients []load.Transaction) (load.Latencies, func(*score)) {
		ownBefore, othersBefore := processorSeconds()
		rate, latencies := load.Closed(clients, length)
		own, others := processorSeconds()
		must.Hold(rate > 0, "a system committed nothing in %v: run for longer, on a quiet machine", length)
		microsEach := 1e6 / float64(len(latencies))
		return latencies, func(s *score) {
			s.rates = append(s.rates, rate)
			s.saturated.add(latencies)
			s.loadMicros = append(s.loadMicros, (own-ownBefore)*microsEach)
			s.serverMicros = append(s.serverMicros, (others-othersBefore)*microsEach)
		}
	})
	if c.offered = float64(b.peerOptions.offered); c.offered == 0 {
		c.offered = c.fairRate()
	}
	keepsUp := func(s *score) bool { return c.offered > 0 && s.hasJob && s.rates.median() > c.offered }
	inTurns(keepsUp, func(clients []load.Transaction) (load.Latencies, func(*score)) {
		latencies := load.Open(clients, length, c.offered)
		return latencies, func(s *score) { s.paced.add(latencies) }
	})
}

// fairRate is half of what both the first system and its fastest peer reach, to two digits.
func (c *comparison) fairRate() float64 {
	if !c.scores[0].hasJob {
		return -1
	}
	rate := c.scores[0].rates.median()
	if peer := c.fastestPeer(); peer != nil {
		rate = min(rate, peer.rates.median())
	}
	unit := math.Pow(10, math.Floor(math.Log10(rate/2))-1)
	return math.Round(rate/2/unit) * unit
}

// confineLoad gives the load one thread that seldom collects garbage, since it shares the cores with what it measures.
func confineLoad() (restore func()) {
	threads, percent := runtime.GOMAXPROCS(1), debug.SetGCPercent(1000)
	return func() {
		runtime.GOMAXPROCS(threads)
		debug.SetGCPercent(percent)
	}
}
