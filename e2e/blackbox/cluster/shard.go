package cluster

import (
	"errors"
	"fmt"
	"slices"

	"xashard/blackbox/api"
	"xashard/blackbox/must"
)

// Shard is the replicas of one shard.
type Shard struct {
	Name     string
	Replicas []*Replica
	client   api.Client
}

// Primary waits for a replica that claims the role, and takes the one of the latest term.
func (s *Shard) Primary() (primary *Replica) {
	must.Eventually("a primary of "+s.Name, func() (err error) {
		primary, _, err = s.observe()
		return err
	})
	return primary
}

// Follower is a replica other than the primary.
func (s *Shard) Follower() *Replica {
	if s.Primary() == s.Replicas[0] {
		return s.Replicas[1]
	}
	return s.Replicas[0]
}

// Home names the shard as the home of a transaction.
func (s *Shard) Home() *api.Home {
	return &api.Home{Shard: s.Name, UID: must.Get(s.Primary().Status()).UID}
}

// ElectionsDuring is how far the term rises while work runs.
func (s *Shard) ElectionsDuring(work func()) int {
	before := s.term()
	work()
	return s.term() - before
}

func (s *Shard) term() (term int) {
	must.Eventually("the term of "+s.Name, func() error {
		status, err := s.Primary().Status()
		term = status.Term
		return err
	})
	return term
}

// CatchUp returns when every replica has applied the primary's last event.
func (s *Shard) CatchUp() {
	must.Eventually("the replicas of "+s.Name+" to catch up", func() error {
		primary, statuses, err := s.observe()
		if err != nil {
			return err
		}
		last := statuses[slices.Index(s.Replicas, primary)].LastEvent
		if slices.ContainsFunc(statuses, func(status api.Status) bool { return status.Applied < last }) {
			return fmt.Errorf("some lack event %d: %+v", last, statuses)
		}
		return nil
	})
}

// Mend takes one step toward a shard whose members are these replicas, as the operator would.
// It returns nil once they all are, and are ready.
func (s *Shard) Mend() error {
	primary, statuses, err := s.observe()
	if err != nil {
		return err
	}
	var members []api.Object
	var waiting error
	for i, replica := range s.Replicas {
		member := api.Object{"name": replica.Name, "url": replica.advertised}
		if statuses[i].ID != "" {
			member["id"] = statuses[i].ID
		}
		if !statuses[i].Ready {
			waiting = fmt.Errorf("%s is not ready: %+v", replica.Name, statuses[i])
		}
		members = append(members, member)
	}
	var progress struct {
		Done    bool
		Message string
	}
	if err := s.client.Call("PUT", primary.URL+"/v1/admin/members", api.Object{"members": members}, &progress); err != nil {
		return err
	}
	if !progress.Done {
		return errors.New(progress.Message)
	}
	return waiting
}

// observe leaves the status of a replica that does not answer empty.
func (s *Shard) observe() (primary *Replica, statuses []api.Status, err error) {
	term := 0
	for _, replica := range s.Replicas {
		status, _ := replica.Status()
		statuses = append(statuses, status)
		if status.Role == "primary" && status.Term >= term {
			primary, term = replica, status.Term
		}
	}
	if primary == nil {
		err = fmt.Errorf("no replica is primary: %+v", statuses)
	}
	return primary, statuses, err
}
