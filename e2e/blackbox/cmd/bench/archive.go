package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

const (
	// A run must hold several of the archiver's rounds, so the runs are longer and fewer than elsewhere.
	archiveSeconds, archiveTurns = 12, 5
	archiverAddress              = "127.0.0.1:7490"
	probePause                   = 50 * time.Millisecond
)

// archive compares transfers beside an archiver and a reader of the feed with transfers alone.
func (b *bench) archive() {
	c, load := b.startTransfers()
	defer c.Remove()
	load.Seconds = max(load.Seconds, archiveSeconds)
	url, folder := c.East.Primary().URL, filepath.Join(b.folder, "archive")
	var alone, followed, toFeed, toArchive samples
	for range min(archiveTurns, b.repeats) {
		var rates [2]float64
		var feedDelays, archiveDelays samples
		b.undisturbed(func() {
			stopProbes := probe(c, url)
			rates[0] = c.Bench(load).Rate
			stopArchiver, stopFeed := b.startArchiver(c, url, folder), readFeed(url)
			rates[1] = c.Bench(load).Rate
			stopProbes()
			feedDelays, archiveDelays = stopFeed(), stopArchiver()
		})
		alone, followed = append(alone, rates[0]), append(followed, rates[1])
		toFeed, toArchive = append(toFeed, feedDelays...), append(toArchive, archiveDelays...)
	}
	must.Get(cluster.Output(b.binary, "archive", "verify", folder))
	alone.print("Transfers across two shards", 0, "transactions/s")
	followed.print("  beside an archiver and a reader of the feed", 0, "transactions/s")
	printRatio("  with beside without", followed, alone)
	toFeed.print(fmt.Sprintf("From sending one of %d writes to its line", len(toFeed)), 3, "s")
	samples{slices.Sorted(slices.Values(toFeed))[len(toFeed)*99/100]}.print("  99th percentile", 3, "s")
	toArchive.print(fmt.Sprintf("Age of the oldest change in one of %d marks", len(toArchive)), 2, "s")
}

// repeat calls work after each pause, until the function that it returns is called.
func repeat(pause time.Duration, work func()) (stop func()) {
	stopped := make(chan struct{})
	var worker sync.WaitGroup
	worker.Go(func() {
		for {
			select {
			case <-stopped:
				return
			case <-time.After(pause):
				work()
			}
		}
	})
	return func() {
		close(stopped)
		worker.Wait()
	}
}

// probe keeps writing the time.
func probe(c *cluster.Cluster, url string) (stop func()) {
	return repeat(probePause, func() {
		must.Do(c.Client.Call("PUT", api.KeyURL(url, "probe", "sent"), time.Now().UnixMicro(), nil))
	})
}

// readFeed reads every line. Stopping it gives the delays of the probes, once the last has come.
func readFeed(url string) (stop func() samples) {
	response := must.Get(http.Get(url + "/v1/changes"))
	must.Hold(response.StatusCode == http.StatusOK, "the feed answered %s", response.Status)
	var delays samples
	var reader sync.WaitGroup
	reader.Go(func() {
		defer response.Body.Close()
		for lines := bufio.NewScanner(response.Body); ; {
			must.Hold(lines.Scan(), "the feed ended (%v)", lines.Err())
			if !bytes.Contains(lines.Bytes(), []byte(`"probe"`)) {
				continue
			}
			var line struct{ Changes []struct{ Value int64 } }
			must.Do(json.Unmarshal(lines.Bytes(), &line))
			if line.Changes[0].Value == 0 {
				return
			}
			delays = append(delays, time.Since(time.UnixMicro(line.Changes[0].Value)).Seconds())
		}
	})
	return func() samples {
		must.Do(api.NewClient(nil, "").Call("PUT", api.KeyURL(url, "probe", "sent"), 0, nil))
		reader.Wait()
		return delays
	}
}

// startArchiver returns once it has caught up. Stopping it gives how old the span's end was whenever it moved.
func (b *bench) startArchiver(c *cluster.Cluster, url, folder string) (stop func() samples) {
	archiver := exec.Command(b.binary, "archive", "run", folder, "--url", url, "--listen", archiverAddress)
	must.Do(archiver.Start())
	spanEnd := func() (time.Time, error) {
		var status struct {
			To      time.Time
			Problem string
		}
		err := c.Client.Call("GET", "http://"+archiverAddress+"/status", nil, &status)
		if err == nil && status.Problem != "" {
			err = errors.New(status.Problem)
		}
		return status.To, err
	}
	var last time.Time
	must.Eventually("the archiver to catch up", func() (err error) {
		if last, err = spanEnd(); err == nil && time.Since(last) > time.Second {
			err = errors.New("its last mark is old")
		}
		return err
	})
	var delays samples
	stopWatching := repeat(probePause, func() {
		if end := must.Get(spanEnd()); end.After(last) {
			delays, last = append(delays, time.Since(last).Seconds()), end
		}
	})
	return func() samples {
		stopWatching()
		must.Do(archiver.Process.Signal(syscall.SIGTERM))
		must.Do(archiver.Wait())
		return append(delays, time.Since(last).Seconds())
	}
}

// restore measures the two commands with a number of keys, and with ten times as many.
func (b *bench) restore() {
	var archived, restored []cost
	for _, keys := range []int{b.keys, 10 * b.keys} {
		s, folder := b.fill(keys, 0), filepath.Join(b.folder, "restored")
		archived = append(archived, b.costOf(s.Cluster, "archive", "run", folder, "--once"))
		// So the restore has events to replay, too.
		s.load.Seconds = b.seconds
		s.Bench(s.load)
		url := s.East.Primary().URL
		must.Get(cluster.Output(b.binary, "archive", "run", folder, "--once", "--url", url))

		cluster.Stop(syscall.SIGKILL, s.Replicas...)
		blank := s.Replicas[0]
		must.Do(os.RemoveAll(blank.Folder))
		blank.Start()
		s.Insist("GET", blank.URL+"/v1/status", nil, nil)
		restored = append(restored, b.costAt(blank.URL, "archive", "restore", folder, "--scratch", b.folder))
		s.Remove()
		must.Do(os.RemoveAll(folder))

		for i, taken := range []cost{archived[len(archived)-1], restored[len(restored)-1]} {
			samples{taken.seconds}.print(fmt.Sprintf("%s of %d keys", []string{"Archive", "Restore"}[i], keys), 2, "s")
			samples{taken.peakMiB}.print("  peak memory of the command", 1, "MiB")
		}
	}
	for i, pair := range [][]cost{archived, restored} {
		name := []string{"Archive", "Restore"}[i]
		printRatio(name+": time of the larger beside the smaller", samples{pair[1].seconds}, samples{pair[0].seconds})
		printRatio("  peak memory", samples{pair[1].peakMiB}, samples{pair[0].peakMiB})
	}
}
