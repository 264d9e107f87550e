package cluster

import (
	"errors"
	"os"
	"os/exec"
	"sync/atomic"
	"syscall"

	"xashard/blackbox/api"
	"xashard/blackbox/must"
	"xashard/blackbox/network"
)

// Replica is one `xashard serve`. Only one goroutine starts, signals and stops it.
type Replica struct {
	Name   string
	URL    string
	Folder string
	Host   network.Host

	advertised string
	command    []string
	client     api.Client
	process    *process
}

type process struct {
	*exec.Cmd
	endExpected atomic.Bool
	ended       chan struct{}
}

// Start starts the process unless it runs. If it ever ends unasked, the run fails.
func (r *Replica) Start() { r.start(false) }

// StartDamaged starts a process that may end by itself.
func (r *Replica) StartDamaged() { r.start(true) }

// HasEnded tells whether a process that was started has ended by itself.
func (r *Replica) HasEnded() bool { return r.process.hasEnded() == nil }

func (r *Replica) start(mayEnd bool) {
	if r.process != nil {
		return
	}
	output := must.Get(os.OpenFile(r.Folder+".log", os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o644))
	defer output.Close()
	started := &process{Cmd: exec.Command(r.command[0], r.command[1:]...), ended: make(chan struct{})}
	started.Stdout, started.Stderr = output, output
	started.endExpected.Store(mayEnd)
	must.Do(started.Start())
	r.process = started
	go func() {
		err := started.Wait()
		must.Hold(started.endExpected.Load(), "%s ended by itself (%v): see %s.log", r.Name, err, r.Folder)
		close(started.ended)
	}()
}

// Signal sends a signal that does not end the process, if that runs.
func (r *Replica) Signal(signal syscall.Signal) {
	if r.process == nil {
		return
	}
	if err := r.process.Process.Signal(signal); !errors.Is(err, os.ErrProcessDone) {
		must.Do(err)
	}
}

// Stop sends SIGTERM or SIGKILL to all the replicas at once, and waits for their end.
func Stop(signal syscall.Signal, replicas ...*Replica) {
	for _, r := range replicas {
		if r.process != nil {
			r.process.endExpected.Store(true)
			r.Signal(signal)
		}
	}
	for _, r := range replicas {
		if r.process != nil {
			must.Eventually(r.Name+" to end", r.process.hasEnded)
			state := r.process.ProcessState
			must.Hold(signal == syscall.SIGKILL || state.Success(), "%s ended with %v: see %s.log", r.Name, state, r.Folder)
			r.process = nil
		}
	}
}

func (p *process) hasEnded() error {
	select {
	case <-p.ended:
		return nil
	default:
		return syscall.EBUSY
	}
}

// Pid is the id of the running process.
func (r *Replica) Pid() int {
	return r.process.Process.Pid
}

// Status asks the replica about itself.
func (r *Replica) Status() (api.Status, error) {
	var status api.Status
	err := r.client.Call("GET", r.URL+"/v1/status", nil, &status)
	return status, err
}

// Checkpoint returns when the replica has taken one.
func (r *Replica) Checkpoint() error {
	return r.client.Within(must.Patience).Call("POST", r.URL+"/v1/admin/checkpoint", nil, nil)
}
