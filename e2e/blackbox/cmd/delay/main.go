// Delay relays TCP connections, and holds all bytes back for a time in each direction. It stands in
// for netem, which many kernels lack. It relays from the listening socket that is its descriptor 3.
package main

import (
	"bytes"
	"flag"
	"net"
	"os"
	"runtime"
	"time"

	"xashard/blackbox/alarm"
	"xashard/blackbox/must"
)

const chunkBytes, chunksUnderWay = 64 << 10, 1024

type chunk struct {
	bytes []byte
	due   time.Time
}

func main() {
	target := flag.String("to", "", "the address to relay to")
	roundTrip := flag.Duration("round-trip", 0, "the delay of both directions together")
	flag.Parse()
	// More threads would only spin, on the cores that are being measured.
	runtime.GOMAXPROCS(1)
	listener := must.Get(net.FileListener(os.NewFile(3, "listener")))
	for {
		caller := must.Get(listener.Accept())
		called, err := net.Dial("tcp", *target)
		if err != nil {
			caller.Close()
			continue
		}
		go relay(caller, called, *roundTrip/2)
		go relay(called, caller, *roundTrip/2)
	}
}

// relay goes on reading while earlier bytes wait, so the delay does not limit the rate.
func relay(from, to net.Conn, delay time.Duration) {
	chunks := make(chan chunk, chunksUnderWay)
	go func() {
		defer close(chunks)
		buffer := make([]byte, chunkBytes)
		for {
			size, err := from.Read(buffer)
			if err != nil {
				return
			}
			chunks <- chunk{bytes.Clone(buffer[:size]), time.Now().Add(delay)}
		}
	}()
	clock := alarm.New()
	defer clock.Close()
	defer to.Close()
	for next := range chunks {
		clock.SleepUntil(next.due)
		if _, err := to.Write(next.bytes); err != nil {
			from.Close()
		}
	}
}
