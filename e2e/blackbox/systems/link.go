package systems

import (
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"xashard/blackbox/must"
)

// Link is the network between replicas. One that is nil, or has no round trip, is plain loopback.
type Link struct {
	RoundTrip time.Duration
	// Log is the file that takes what the relays print.
	Log    string
	relays processes
}

// To gives the address at which other replicas reach this one.
func (l *Link) To(address string) string {
	if l == nil || l.RoundTrip == 0 {
		return address
	}
	listener := must.Get(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	socket := must.Get(listener.(*net.TCPListener).File())
	defer socket.Close()
	relay := exec.Command(beside("delay"), "-to", address, "-round-trip", l.RoundTrip.String())
	relay.ExtraFiles = []*os.File{socket}
	l.relays.start(relay, l.Log)
	return listener.Addr().String()
}

// Measure gives the median round trip of a byte.
func (l *Link) Measure() time.Duration {
	listener := must.Get(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	caller := must.Get(net.Dial("tcp", l.To(listener.Addr().String())))
	defer caller.Close()
	echo := must.Get(listener.Accept())
	defer echo.Close()
	go io.Copy(echo, echo)
	trips, message := make([]time.Duration, 51), []byte{0}
	for i := range trips {
		began := time.Now()
		must.Get(caller.Write(message))
		must.Get(caller.Read(message))
		trips[i] = time.Since(began)
	}
	slices.Sort(trips)
	return trips[len(trips)/2]
}

// Close ends the relays.
func (l *Link) Close() { l.relays.stop(syscall.SIGKILL) }

// beside is the path of a program that e2e/bench has built next to this one.
func beside(program string) string {
	return filepath.Join(filepath.Dir(must.Get(os.Executable())), program)
}
