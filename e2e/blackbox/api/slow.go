package api

import (
	"fmt"
	"net"
	"net/url"
	"syscall"
	"time"
)

// SlowReader asks for a page and never reads the answer. Close the connection to end it.
func SlowReader(address string) (net.Conn, error) {
	return sendHead("GET", address, 0)
}

// SlowWriter sends all of a body but its last byte. Close the connection to end it.
func SlowWriter(address string, body []byte) (net.Conn, error) {
	connection, err := sendHead("POST", address, len(body))
	if err == nil {
		// The replica may make it wait, or refuse it.
		go connection.Write(body[:len(body)-1])
	}
	return connection, err
}

func sendHead(method, address string, bodyBytes int) (net.Conn, error) {
	target, err := url.Parse(address)
	if err != nil {
		return nil, err
	}
	// With small buffers, the kernel neither reads the answer in the client's place nor hoards the body.
	dialer := net.Dialer{Timeout: 30 * time.Second, Control: func(_, _ string, socket syscall.RawConn) error {
		return socket.Control(func(fd uintptr) {
			_ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, 4<<10)
			_ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_SNDBUF, 128<<10)
		})
	}}
	connection, err := dialer.Dial("tcp", target.Host)
	if err != nil {
		return nil, err
	}
	const head = "%s %s HTTP/1.1\r\nHost: %s\r\nContent-Length: %d\r\n\r\n"
	if _, err := fmt.Fprintf(connection, head, method, target.RequestURI(), target.Host, bodyBytes); err != nil {
		connection.Close()
		return nil, err
	}
	return connection, nil
}
