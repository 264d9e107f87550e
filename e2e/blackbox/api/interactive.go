package api

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"time"
)

// Share is the ops that a transaction runs on one shard, and the replica that it asks.
type Share struct {
	Shard Home
	URL   string
	Ops   []Op
}

// Interactive coordinates one transaction as a program does. Call Run, Prepare, Decide and Finish
// in that order. After an error, only Finish is left.
type Interactive struct {
	Gtrid string

	client  Client
	secret  string
	shares  []Share
	started int
	// home is the first share that writes, if any does.
	home *Share
	// prepared has the GTID of each prepared branch, by its shard.
	prepared map[string]string
	outcome  Outcome
}

// Begin sends nothing yet.
func (c Client) Begin(shares ...Share) *Interactive {
	t := &Interactive{client: c, shares: shares, prepared: map[string]string{}, outcome: Refused}
	t.Gtrid, t.secret = newGtrid()
	writes := func(op Op) bool { return op.Op != "get" && op.Op != "scan" }
	if i := slices.IndexFunc(shares, func(s Share) bool { return slices.ContainsFunc(s.Ops, writes) }); i >= 0 {
		t.home = &shares[i]
	}
	return t
}

// Run starts a branch with each share's ops, and returns all results in that order.
func (t *Interactive) Run() (results []Result, err error) {
	// A branch whose rollback is lost must not hold its locks for long.
	limit := t.client.http.Timeout.Milliseconds()
	for _, share := range t.shares {
		t.started++
		answer, err := t.send(share, "start", Object{"ops": share.Ops, "timeout_ms": limit, "lock_wait_ms": limit / 2})
		if err != nil {
			return nil, err
		}
		results = append(results, answer.Results...)
	}
	return results, nil
}

// Prepare ends every branch but the home's. It does not ask to hold reads: the node must see to that.
func (t *Interactive) Prepare() error {
	for _, share := range t.shares {
		body := Object{"then": "prepare"}
		if t.home != nil {
			if share.Shard == t.home.Shard {
				continue
			}
			body["home"] = t.home.Shard
		}
		answer, err := t.send(share, "ops", body)
		if err != nil {
			return err
		}
		if answer.Gtid != "" {
			t.prepared[share.Shard.Shard] = answer.Gtid
		}
	}
	return nil
}

// Decide commits the home's branch, and with it the transaction.
func (t *Interactive) Decide() (err error) {
	if t.home != nil {
		participants := []Object{}
		for shard, gtid := range t.prepared {
			participants = append(participants, Object{"shard": shard, "gtid": gtid})
		}
		decision := Object{"uid": t.home.Shard.UID, "secret": t.secret, "participants": participants}
		_, err = t.send(*t.home, "ops", Object{"then": "commit", "decision": decision})
	}
	t.outcome, _ = OutcomeOf(err) // The caller gets the error, and judges it.
	return err
}

// Outcome is what the coordinator knows so far. Nothing commits before Decide.
func (t *Interactive) Outcome() Outcome { return t.outcome }

// Finish tells each branch the outcome once, if that is known. The resolver does the rest.
func (t *Interactive) Finish() {
	for _, share := range t.shares[:t.started] {
		gtid, isPrepared := t.prepared[share.Shard.Shard]
		switch {
		case t.outcome == Done && isPrepared:
			_, _ = t.send(share, "commit", Object{"secret": t.secret, "gtid": gtid})
		case t.outcome == Refused:
			_, _ = t.send(share, "rollback", Object{"secret": t.secret})
		}
	}
}

func (t *Interactive) send(share Share, verb string, body Object) (Answer, error) {
	return t.client.XA(share.URL, t.Gtrid+","+share.Shard.Shard, verb, body)
}

// NewGtrid names a transaction as a coordinator would.
func NewGtrid() string {
	gtrid, _ := newGtrid()
	return gtrid
}

func newGtrid() (gtrid, secret string) {
	var random [16]byte
	rand.Read(random[:])
	hash := sha256.Sum256(random[:])
	return fmt.Sprintf("t-%012x-%x", time.Now().UnixMilli(), hash[:16]), hex.EncodeToString(random[:])
}
