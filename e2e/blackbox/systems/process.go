package systems

import (
	"crypto/tls"
	"net"
	"os"
	"os/exec"
	"sync"
	"sync/atomic"
	"syscall"

	"xashard/blackbox/must"
)

// processes are servers that end together. If one ends unasked, the run fails.
type processes struct {
	commands []*exec.Cmd
	stopping atomic.Bool
	ended    sync.WaitGroup
}

// start sends all that the command prints to a file.
func (p *processes) start(command *exec.Cmd, log string) {
	output := must.Get(os.OpenFile(log, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o644))
	defer output.Close()
	command.Stdout, command.Stderr = output, output
	must.Do(command.Start())
	p.commands = append(p.commands, command)
	p.ended.Go(func() {
		err := command.Wait()
		must.Hold(p.stopping.Load(), "a server ended by itself (%v): see %s", err, log)
	})
}

func (p *processes) stop(signal syscall.Signal) {
	p.stopping.Store(true)
	for _, command := range p.commands {
		must.Do(command.Process.Signal(signal))
	}
	p.ended.Wait()
}

func dial(address string, secure *tls.Config) (net.Conn, error) {
	if secure == nil {
		return net.Dial("tcp", address)
	}
	return tls.Dial("tcp", address, secure)
}
