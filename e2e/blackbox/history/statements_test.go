package history

import (
	"testing"
	"time"
)

func TestStatementsAreComparedWithTheTruth(t *testing.T) {
	at := func(second int64) time.Time { return time.Unix(second, 0) }
	committed := Truth{Committed: true, Acknowledged: at(10), KeptUntil: at(20)}
	aborted := Truth{KeptUntil: at(20)}
	for _, row := range []struct {
		said   string
		second int64
		truth  Truth
		holds  bool
	}{
		{"committed", 15, committed, true},
		{"committed", 15, aborted, false},
		{"aborted", 15, aborted, true},
		{"aborted", 25, committed, false},
		{"rolled_back", 15, committed, false},
		{"undecided", 5, committed, true},
		{"undecided", 15, committed, false},
		{"undecided", 15, aborted, true},
		{"expired", 5, committed, false},
		{"expired", 25, committed, true},
		{"expired", 5, aborted, true},
		{"perhaps", 5, aborted, false},
	} {
		err := Statement{Said: row.said, Asked: at(row.second), Answered: at(row.second)}.Check(row.truth)
		if (err == nil) != row.holds {
			t.Errorf("%+v: %v", row, err)
		}
	}
}
