package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"xashard/blackbox/load"
	"xashard/blackbox/must"
)

// comparison is one job in one setting. Its first score is compared with the others.
type comparison struct {
	job     job
	setting string
	offered float64
	scores  []*score
}

// score has one sample of each kind for each turn of one system.
type score struct {
	title                           string
	hasJob                          bool
	rates, loadMicros, serverMicros samples
	// saturated is at full speed, and paced at the offered rate.
	saturated, paced percentiles
}

type percentiles struct{ mediansMs, tailsMs samples }

func (p *percentiles) add(latencies load.Latencies) {
	p.mediansMs, p.tailsMs = append(p.mediansMs, latencies.Ms(0.5)), append(p.tailsMs, latencies.Ms(0.99))
}

func (p percentiles) String() string {
	if p.tailsMs == nil {
		return "–"
	}
	return rounded(p.mediansMs.median()) + " / " + rounded(p.tailsMs.median())
}

// fastestPeer is nil if there is nothing to compare.
func (c *comparison) fastestPeer() (fastest *score) {
	for _, s := range c.scores[1:] {
		if c.scores[0].hasJob && s.hasJob && (fastest == nil || s.rates.median() > fastest.rates.median()) {
			fastest = s
		}
	}
	return fastest
}

func (c *comparison) rateRatios() samples {
	if peer := c.fastestPeer(); peer != nil {
		return ratios(c.scores[0].rates, peer.rates)
	}
	return nil
}

// tailRatios are beside the peer whose 99th percentile is lowest, which need not be the fastest.
func (c *comparison) tailRatios() (highest samples) {
	for _, s := range c.scores[1:] {
		if s.paced.tailsMs == nil || c.scores[0].paced.tailsMs == nil {
			continue
		}
		if beside := ratios(c.scores[0].paced.tailsMs, s.paced.tailsMs); highest == nil || beside.median() > highest.median() {
			highest = beside
		}
	}
	return highest
}

func (c *comparison) print() {
	fmt.Printf("%s; %s\n", c.job.title, c.setting)
	for _, s := range c.scores {
		if !s.hasJob {
			continue
		}
		s.rates.print("  "+s.title, 0, "a second")
		fmt.Printf("    each costs the servers %.0f µs of processor time, and the load %.0f µs\n", s.serverMicros.median(), s.loadMicros.median())
		fmt.Printf("    median / p99: %v ms at full speed", s.saturated)
		if s.paced.tailsMs != nil {
			fmt.Printf(", %v ms at %s a second", s.paced, rounded(c.offered))
		}
		fmt.Println()
		if first := c.scores[0]; s != first && first.hasJob {
			printRatio(fmt.Sprintf("    %s's rate beside this", first.title), first.rates, s.rates)
		}
	}
}

func table(all []comparison) string {
	rates, latencies := []string{"Job", "Network"}, []string{"Rate beside the faster peer", "Offered, a second"}
	for _, s := range all[0].scores {
		rates, latencies = append(rates, s.title+", a second"), append(latencies, s.title+", median / p99 ms")
	}
	head := slices.Concat(rates, latencies, []string{"p99 beside the lower peer"})
	row := func(cells []string) string { return "| " + strings.Join(cells, " | ") + " |\n" }
	text := row(head) + "|---|---|" + strings.Repeat("--:|", len(head)-2) + "\n"
	for i, c := range all {
		rates, latencies = []string{c.job.title, c.setting}, []string{ratioCell(c.rateRatios()), "–"}
		if i > 0 && all[i-1].job.name == c.job.name {
			rates[0] = ""
		}
		if c.offered > 0 {
			latencies[1] = rounded(c.offered)
		}
		for _, s := range c.scores {
			rate := "–"
			if s.hasJob {
				rate = rounded(s.rates.median())
			}
			rates, latencies = append(rates, rate), append(latencies, s.paced.String())
		}
		text += row(slices.Concat(rates, latencies, []string{ratioCell(c.tailRatios())}))
	}
	return text
}

func ratioCell(s samples) string {
	if s == nil {
		return "–"
	}
	return fmt.Sprintf("**%s** (%s to %s)", rounded(s.median()), rounded(slices.Min(s)), rounded(slices.Max(s)))
}

// rounded has fewer decimals the larger the value, and commas between thousands.
func rounded(value float64) string {
	switch {
	case value < 0.995:
		return fmt.Sprintf("%.2f", value)
	case value < 9.95:
		return fmt.Sprintf("%.1f", value)
	}
	text := fmt.Sprintf("%.0f", value)
	for at := len(text) - 3; at > 0; at -= 3 {
		text = text[:at] + "," + text[at:]
	}
	return text
}

const tableStart, tableEnd = "<!-- e2e/bench --publish writes from here -->\n", "<!-- to here -->\n"

// aroundTable is the text of performance.md before and after its table.
func aroundTable(docs string) (before, after string) {
	before, rest, _ := strings.Cut(read(filepath.Join(docs, "performance.md")), tableStart)
	_, after, found := strings.Cut(rest, tableEnd)
	must.Hold(found, "performance.md in %s lacks the lines %q and %q", docs, tableStart, tableEnd)
	return before + tableStart, tableEnd + after
}

func publish(docs string, all []comparison) {
	before, after := aroundTable(docs)
	figures := "\n![xashard's rate beside the faster peer's, for each job and network](performance.svg)\n\n" + table(all) + "\n"
	must.Do(os.WriteFile(filepath.Join(docs, "performance.md"), []byte(before+figures+after), 0o644))
	must.Do(os.WriteFile(filepath.Join(docs, "performance.svg"), []byte(chart(all)), 0o644))
}
