package main

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
	"xashard/blackbox/systems"
)

// Fewer than elsewhere, since each loads all the rows twice.
const importTurns = 3

// importing gives PostgreSQL and xashard the same CSV file, each time for a new table.
func (b *bench) importing() {
	postgres := systems.StartPostgres(systems.Setup{Folder: b.folder}, b.postgres, 1)
	defer postgres.Stop()
	file := filepath.Join(b.folder, "rows.csv")
	for _, order := range []struct {
		name string
		// A prime, so that every row comes once.
		stride int
	}{{"in order", 1}, {"scattered", 2_654_435_761}} {
		writeRows(file, b.rows, order.stride)
		var copies, imports, importerCPU, replicasCPU, importerMiB, replicaMiB samples
		for turn := range min(importTurns, b.repeats) {
			var copied float64
			var imported cost
			var c *cluster.Cluster
			b.undisturbed(func() {
				if c != nil {
					c.Remove()
				}
				copied, c = postgres.Copy(file, b.rows).Seconds(), b.start(cluster.Options{})
				imported = b.costOf(c, "import", "rows", file)
			})
			copies, imports = append(copies, copied), append(imports, imported.seconds)
			importerCPU, importerMiB = append(importerCPU, imported.cpuSeconds), append(importerMiB, imported.peakMiB)
			replicasCPU, replicaMiB = append(replicasCPU, cpuSeconds(c.Replicas...)), append(replicaMiB, mostMemory(c, "VmHWM"))
			if turn == 0 {
				b.exportAll(c)
			}
			c.Remove()
		}
		copies.print(fmt.Sprintf("PostgreSQL's COPY of %d rows, %s", b.rows, order.name), 2, "s")
		imports.print("xashard import", 2, "s")
		importerCPU.print("  processor time of the command", 2, "s")
		replicasCPU.print("  processor time of all replicas", 2, "s")
		importerMiB.print("  peak memory of the command", 1, "MiB")
		replicaMiB.print("  peak memory of the largest replica", 1, "MiB")
		printRatio("  rate beside COPY's", copies, imports)
	}
}

// exportAll also shows that every row arrived.
func (b *bench) exportAll(c *cluster.Cluster) {
	file := filepath.Join(b.folder, "rows.jsonl")
	exported := b.costOf(c, "export", "rows", file)
	lines := bytes.Count(must.Get(os.ReadFile(file)), []byte("\n"))
	must.Hold(lines == b.rows, "the table has %d rows, not %d", lines, b.rows)
	samples{exported.seconds}.print("xashard export", 2, "s")
	samples{exported.peakMiB}.print("  peak memory of the command", 1, "MiB")
}

func writeRows(path string, rows, stride int) {
	file := must.Get(os.Create(path))
	text := bufio.NewWriter(file)
	fmt.Fprintln(text, "key,value")
	for row := range rows {
		account := row * (stride % rows) % rows
		fmt.Fprintf(text, `account-%09d,"{""owner"":""customer %d"",""balance"":%d}"`+"\n", account, account, account%10_000)
	}
	must.Do(text.Flush())
	must.Do(file.Close())
}

// cost is what one command took.
type cost struct{ seconds, cpuSeconds, peakMiB float64 }

func (b *bench) costOf(c *cluster.Cluster, arguments ...string) cost {
	return b.costAt(c.East.Primary().URL, arguments...)
}

// costAt asks GNU time, since the peak that Linux reports of a child includes its parent's.
func (b *bench) costAt(url string, arguments ...string) (taken cost) {
	report := filepath.Join(b.folder, "time")
	timed := append([]string{"-o", report, "-f", "%U %S %M", b.binary}, arguments...)
	timed = append(timed, "--url", url)
	taken.seconds = secondsOf(func() { must.Get(cluster.Output("time", timed...)) })
	fields := strings.Fields(read(report))
	taken.cpuSeconds, taken.peakMiB = number(fields[0])+number(fields[1]), number(fields[2])/1024
	return taken
}
