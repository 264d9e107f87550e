package systems

import (
	"crypto/tls"
	"net"
	"os"
	"os/exec"
	"syscall"

	"xashard/blackbox/must"
)

// processes are servers that end together.
type processes []*exec.Cmd

func (p *processes) start(command *exec.Cmd, log string) {
	output := must.Get(os.Create(log))
	defer output.Close()
	command.Stdout, command.Stderr = output, output
	must.Do(command.Start())
	*p = append(*p, command)
}

func (p processes) stop(signal syscall.Signal) {
	for _, command := range p {
		must.Do(command.Process.Signal(signal))
	}
	for _, command := range p {
		// The signal is its reason to fail.
		_ = command.Wait()
	}
}

func dial(address string, secure *tls.Config) (net.Conn, error) {
	if secure == nil {
		return net.Dial("tcp", address)
	}
	return tls.Dial("tcp", address, secure)
}
