package history

import (
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"xashard/blackbox/api"
)

func step(call, end time.Duration, outcome api.Outcome, reads, writes Values) Transaction {
	return Transaction{Call: call, Return: end, Outcome: outcome, Reads: reads, Writes: writes}
}

func read(call time.Duration, values Values) Transaction {
	return step(call, call+1, api.Done, values, nil)
}

var both = Values{0: 1, 2: 2}

func TestAccepts(t *testing.T) {
	for name, history := range map[string][]Transaction{
		"a read beside a write sees either": {step(0, 9, api.Done, nil, both), read(1, Values{0: 0}), read(3, both)},
		"an unknown write never happens":    {step(0, 1, api.Unknown, nil, both), read(5, Values{0: 0, 2: 0})},
		"an unknown write happens late":     {step(0, 1, api.Unknown, nil, both), read(5, Values{0: 0}), read(8, both)},
		"groups share nothing":              {{Group: 1, Outcome: api.Done, Writes: both}, read(5, Values{0: 0})},
	} {
		if failed := Check(history, time.Minute); len(failed) > 0 {
			t.Errorf("%s: %s", name, failed[0].Result)
		}
	}
}

func TestRejects(t *testing.T) {
	for name, history := range map[string][]Transaction{
		"a stale read":            {step(0, 1, api.Done, nil, both), read(2, Values{2: 0})},
		"half a transaction":      {step(0, 9, api.Done, nil, both), read(2, Values{0: 1, 2: 0})},
		"half an unknown one":     {step(0, 1, api.Unknown, nil, both), read(2, Values{0: 1}), read(4, Values{2: 0})},
		"a refused write is read": {step(0, 1, api.Refused, nil, both), read(2, both)},
		"a read of the future":    {read(0, both), step(5, 6, api.Unknown, nil, both)},
		"a lost update":           {step(0, 9, api.Done, Values{0: 0}, Values{0: 1}), step(0, 9, api.Done, Values{0: 0}, Values{0: 2})},
		"write skew":              {step(0, 9, api.Done, Values{0: 0}, Values{2: 1}), step(0, 9, api.Done, Values{2: 0}, Values{0: 2})},
	} {
		if failed := Check(history, time.Minute); len(failed) != 1 || failed[0].Result != porcupine.Illegal {
			t.Errorf("%s was not rejected", name)
		}
	}
}
