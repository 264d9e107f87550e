package systems

import (
	"bufio"
	"bytes"
	"io"
	"log"
	"math/rand/v2"
	"net"
	"slices"
	"strconv"

	"xashard/blackbox/must"
)

const addHot = `{"op":"add","table":"hot","key":"hot","by":1}`

// xashardClient speaks the least HTTP that will do: net/http would cost more than the replica that answers.
type xashardClient struct {
	connection                  net.Conn
	answers                     *bufio.Reader
	headers                     string
	path, body, request, answer []byte
}

func newXashardClient(connection net.Conn, headers string) *xashardClient {
	return &xashardClient{connection: connection, answers: bufio.NewReader(connection), headers: headers}
}

func (c *xashardClient) Read(record int) []byte {
	c.path = AppendKey(append(c.path[:0], "/v1/tables/records/keys/"...), record)
	return bytes.Trim(c.call("GET ", nil), "\"\n")
}

func (c *xashardClient) Write(record int, value []byte) {
	c.path = AppendKey(append(c.path[:0], "/v1/tables/records/keys/"...), record)
	c.body = append(append(append(c.body[:0], '"'), value...), '"')
	c.call("PUT ", c.body)
}

func (c *xashardClient) Scan(first int) (rows int, value []byte) {
	c.path = AppendKey(append(c.path[:0], "/v1/tables/records/keys?before="...), first+ScanRows)
	if first > 0 {
		c.path = AppendKey(append(c.path, "&after="...), first-1)
	}
	page, field := c.call("GET ", nil), []byte(`"value":"`)
	_, value, _ = bytes.Cut(page, field)
	value, _, _ = bytes.Cut(value, []byte(`"`))
	return bytes.Count(page, field), value
}

func (c *xashardClient) AddHot() {
	c.path = append(c.path[:0], "/v1/transactions"...)
	c.body = append(c.body[:0], `{"ops":[`+addHot+`]}`...)
	c.call("POST ", c.body)
}

func (c *xashardClient) AddHotAcross(account int) {
	c.path = append(c.path[:0], "/v1/transactions"...)
	c.body = append(c.body[:0], `{"ops":[`+addHot+`,{"op":"add","shard":"west","table":"accounts","by":1,"key":"`...)
	c.body = append(AppendKey(c.body, account), `"}]}`...)
	c.call("POST ", c.body)
}

func (c *xashardClient) Branch(from, to int) {
	branch := strconv.AppendUint(append(c.path[:0], "/v1/xa/b"...), rand.Uint64(), 16)
	c.body = AppendKey(append(c.body[:0], `{"then":"prepare","ops":[{"op":"add","table":"accounts","by":-1,"key":"`...), from)
	c.body = AppendKey(append(c.body, `"},{"op":"add","table":"accounts","by":1,"key":"`...), to)
	c.body = append(c.body, `"}]}`...)
	c.path = append(branch, "/start"...)
	c.call("POST ", c.body)
	c.path = append(branch, "/commit"...)
	c.call("POST ", nil)
}

// call asks for c.path, and returns the body of the answer.
func (c *xashardClient) call(method string, body []byte) []byte {
	const lengthHeader = "content-length: "
	c.request = append(append(append(c.request[:0], method...), c.path...), " HTTP/1.1\r\n"...)
	c.request = strconv.AppendInt(append(append(c.request, c.headers...), lengthHeader...), int64(len(body)), 10)
	c.request = append(append(c.request, "\r\n\r\n"...), body...)
	must.Get(c.connection.Write(c.request))

	succeeded, length := bytes.HasPrefix(c.line(), []byte("HTTP/1.1 200")), -1
	for header := c.line(); len(header) > 0; header = c.line() {
		if digits, found := bytes.CutPrefix(header, []byte(lengthHeader)); found {
			length = must.Get(strconv.Atoi(string(digits)))
		}
	}
	must.Hold(length >= 0, "an answer of xashard has no length")
	c.answer = slices.Grow(c.answer[:0], length)[:length]
	must.Get(io.ReadFull(c.answers, c.answer))
	if !succeeded {
		log.Fatalf("FAILED: xashard answered %s%s with %s", method, c.path, c.answer)
	}
	return c.answer
}

func (c *xashardClient) line() []byte {
	return bytes.TrimSpace(must.Get(c.answers.ReadSlice('\n')))
}
