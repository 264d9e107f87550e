// Package history records transactions on small groups of keys, and has Porcupine judge them.
//
// The model is a group's keys, and one step of it is a whole transaction. A history that is
// linearizable in that model is strictly serializable. No transaction spans groups, so each group
// is judged by itself.
package history

import (
	"maps"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"

	"xashard/blackbox/api"
)

// Keys is how many keys a group has.
const Keys = 4

// Values maps some of a group's keys to values. 0 stands for a key that was never written, and
// no other value is written twice.
type Values map[int]int64

// Transaction is one request as its client saw it. Its reads come before its writes.
type Transaction struct {
	Group   int           `json:"group"`
	Client  int           `json:"client"`
	Via     string        `json:"via"`
	Call    time.Duration `json:"call_ns"`
	Return  time.Duration `json:"return_ns"`
	Outcome api.Outcome   `json:"outcome"`
	Reads   Values        `json:"reads,omitempty"`
	Writes  Values        `json:"writes,omitempty"`
}

// Verdict is Porcupine's on one group.
type Verdict struct {
	Group  int
	Result porcupine.CheckResult
	steps  []porcupine.Operation
}

// Check returns the verdicts on the groups that are not shown to be strictly serializable.
func Check(history []Transaction, timeout time.Duration) (failed []Verdict) {
	groups := map[int][]Transaction{}
	for _, transaction := range history {
		groups[transaction.Group] = append(groups[transaction.Group], transaction)
	}
	for _, group := range slices.Sorted(maps.Keys(groups)) {
		steps := operations(groups[group])
		if result := porcupine.CheckOperationsTimeout(model, steps, timeout); result != porcupine.Ok {
			failed = append(failed, Verdict{group, result, steps})
		}
	}
	return failed
}

// Draw writes Porcupine's picture of how far the group could be put in order, as HTML.
func (v Verdict) Draw(path string) error {
	_, attempts := porcupine.CheckOperationsVerbose(model, v.steps, time.Minute)
	return porcupine.VisualizePath(model, attempts, path)
}

// operations leaves no outcome unknown, since each one would double Porcupine's search.
//
// If a value of such a transaction was read, it committed, and did so before that read returned.
// If none was, it can stand last in any order, so leaving it out changes no verdict.
// A refused transaction is left out too: whoever read a value of it is then rejected.
func operations(group []Transaction) (steps []porcupine.Operation) {
	firstRead := map[int64]time.Duration{}
	for _, transaction := range group {
		for _, value := range transaction.Reads {
			if earlier, ok := firstRead[value]; !ok || transaction.Return < earlier {
				firstRead[value] = transaction.Return
			}
		}
	}
	for _, transaction := range group {
		var ends []time.Duration
		switch transaction.Outcome {
		case api.Done:
			ends = append(ends, transaction.Return)
		case api.Unknown:
			for _, value := range transaction.Writes {
				if read, ok := firstRead[value]; ok {
					ends = append(ends, max(read, transaction.Call))
				}
			}
		}
		if len(ends) > 0 {
			steps = append(steps, porcupine.Operation{
				ClientId: transaction.Client, Input: transaction,
				Call: int64(transaction.Call), Return: int64(slices.Min(ends)),
			})
		}
	}
	return steps
}
