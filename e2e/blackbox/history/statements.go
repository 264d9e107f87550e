package history

import (
	"fmt"
	"time"
)

// Statement is what someone was told of a transaction's outcome.
type Statement struct {
	// Said is a verdict's outcome or a last_outcome.
	Said            string
	By              string
	Asked, Answered time.Time
}

// Truth is what became of a transaction.
type Truth struct {
	Committed bool
	// Acknowledged is when its client was told of the commit, if it was.
	Acknowledged time.Time
	// KeptUntil is the earliest that its decision may be dropped.
	KeptUntil time.Time
}

// Check returns an error unless the statement was true.
func (s Statement) Check(truth Truth) error {
	var holds bool
	switch s.Said {
	case "committed":
		holds = truth.Committed
	case "aborted", "rolled_back":
		holds = !truth.Committed
	case "undecided":
		holds = truth.Acknowledged.IsZero() || s.Asked.Before(truth.Acknowledged)
	case "expired":
		holds = !truth.Committed || s.Answered.After(truth.KeptUntil)
	}
	if !holds {
		return fmt.Errorf("%s said %q at %s, but committed is %t", s.By, s.Said, s.Answered.UTC().Format(time.StampMicro), truth.Committed)
	}
	return nil
}
