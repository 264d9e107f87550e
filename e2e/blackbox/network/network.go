// Package network makes hosts, each a network namespace on one bridge, and breaks their links.
package network

import (
	"fmt"
	"net"
	"os/exec"
	"strings"

	"xashard/blackbox/must"
)

// Host is a network namespace with one address.
type Host struct {
	Name    string
	Address string
}

// Network is a bridge. The calling process is on it too, as the hosts' client.
type Network struct{ hosts []Host }

// New makes the bridge, but only in a network namespace that is empty.
func New() *Network {
	for _, link := range must.Get(net.Interfaces()) {
		must.Hold(link.Flags&net.FlagUp == 0 || link.Flags&net.FlagLoopback != 0,
			"this network has the link %s, so it is not private: start the run with its script in e2e/", link.Name)
	}
	run("link add switch type bridge\naddress add 10.74.0.254/24 dev switch\nlink set switch up", "ip", "-batch", "-")
	return &Network{}
}

// Add makes a host.
func (n *Network) Add(name string) Host {
	host := Host{name, fmt.Sprintf("10.74.0.%d", len(n.hosts)+1)}
	n.hosts = append(n.hosts, host)
	run(fmt.Sprintf(`netns add %[1]s
		link add %[1]s type veth peer name eth0 netns %[1]s
		link set %[1]s master switch up`, name), "ip", "-batch", "-")
	run(fmt.Sprintf(`address add %s/24 dev eth0
		link set eth0 up
		link set lo up`, host.Address), "ip", "-netns", name, "-batch", "-")
	host.nft(`add table ip faults
		add chain ip faults in { type filter hook input priority 0; }
		add chain ip faults out { type filter hook postrouting priority 0; }`)
	return host
}

// Heal ends every fault.
func (n *Network) Heal() {
	for _, host := range n.hosts {
		host.nft("flush table ip faults")
		host.queue("pfifo_fast")
	}
}

// Drop silently loses this share of the packets that the senders send to the receivers.
func Drop(percent int, senders, receivers []Host) {
	var addresses []string
	for _, sender := range senders {
		addresses = append(addresses, sender.Address)
	}
	for _, receiver := range receivers {
		receiver.nft(fmt.Sprintf(`add rule ip faults in iifname eth0 ip saddr { %s } numgen random mod 100 <= %d drop`,
			strings.Join(addresses, ", "), percent-1))
	}
}

// Cut loses all packets between two sides.
func Cut(side, otherSide []Host) {
	Drop(100, otherSide, side)
	Drop(100, side, otherSide)
}

// Silence loses all packets to and from the host, its clients' too.
func (h Host) Silence() {
	h.nft("add rule ip faults in drop; add rule ip faults out drop")
}

// Throttle lets the host send only so many kilobits a second, in all.
func (h Host) Throttle(kbits int) {
	h.queue(fmt.Sprintf("tbf rate %dkbit burst 64k latency 50ms", kbits))
}

func (h Host) queue(discipline string) {
	run("qdisc replace dev eth0 root "+discipline, "tc", "-netns", h.Name, "-batch", "-")
}

// Enter is what to put before a command to run it on the host.
func (h Host) Enter() []string {
	return []string{"nsenter", "--net=/run/netns/" + h.Name}
}

func (h Host) nft(script string) {
	run(script, append(h.Enter(), "nft", "--file", "-")...)
}

func run(script string, arguments ...string) {
	command := exec.Command(arguments[0], arguments[1:]...)
	command.Stdin = strings.NewReader(script + "\n")
	output, err := command.CombinedOutput()
	must.Hold(err == nil, "%v: %v: %s", arguments, err, output)
}
