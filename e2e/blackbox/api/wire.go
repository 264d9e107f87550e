package api

import (
	"strconv"
	"strings"
)

// Object is a JSON object in a request.
type Object = map[string]any

// Op is one read or write.
type Op struct {
	Op     string `json:"op"`
	Shard  string `json:"shard,omitempty"`
	Table  string `json:"table"`
	Key    string `json:"key,omitempty"`
	Value  any    `json:"value,omitempty"`
	By     int64  `json:"by,omitempty"`
	Min    *int64 `json:"min,omitempty"`
	Prefix string `json:"prefix,omitempty"`
	Limit  int    `json:"limit,omitempty"`
}

// Puts are ops that write a text of this many bytes to each of so many rows.
func Puts(shard, table string, rows, bytes int) (ops []Op) {
	value := strings.Repeat("x", bytes)
	for row := range rows {
		ops = append(ops, Op{Op: "put", Shard: shard, Table: table, Key: strconv.Itoa(row), Value: value})
	}
	return ops
}

// Answer is that of a transaction or an XA verb.
type Answer struct {
	Gtid, Gtrid string
	Results     []Result
}

// Result is what an op gave. All values that are read are integers, and a key that is not there has the value 0.
type Result struct {
	Value int64
	Rows  []struct {
		Key   string
		Value int64
	}
	More bool
}

// Status is what a replica says of itself.
type Status struct {
	UID           string
	ID            string
	Role          string
	Term          int
	Ready         bool
	Applied       int
	Checkpoint    int
	LastEvent     int `json:"last_event"`
	FirstRetained int `json:"first_retained"`
	Prepared      struct {
		Count       int
		OldestAgeMs int `json:"oldest_age_ms"`
	}
}

// Home is the shard that decides a transaction.
type Home struct {
	Shard string `json:"shard"`
	UID   string `json:"uid"`
}

// Transact runs ops as one transaction, with the replica at url as its coordinator.
func (c Client) Transact(url string, ops []Op) (answer Answer, err error) {
	body := Object{"ops": ops, "lock_wait_ms": c.http.Timeout.Milliseconds()}
	err = c.Call("POST", url+"/v1/transactions", body, &answer)
	return answer, err
}

// XA sends one verb for a branch. The body may be nil.
func (c Client) XA(url, xid, verb string, body Object) (answer Answer, err error) {
	if body == nil {
		body = Object{}
	}
	err = c.Call("POST", url+"/v1/xa/"+xid+"/"+verb, body, &answer)
	return answer, err
}

// Prepare runs an op in a new branch and prepares it. An outside manager's branch has no home.
func (c Client) Prepare(url, xid string, op Op, home *Home) error {
	body := Object{"ops": []Op{op}, "then": "prepare"}
	if home != nil {
		body["home"] = home
	}
	return c.Call("POST", url+"/v1/xa/"+xid+"/start", body, nil)
}

// Recover lists the prepared branches of a shard.
func (c Client) Recover(url string) ([]struct{ Xid string }, error) {
	var list struct{ Branches []struct{ Xid string } }
	err := c.Call("GET", url+"/v1/xa", nil, &list)
	return list.Branches, err
}

// KeyURL is where a key is read and written outside any transaction.
func KeyURL(url, table, key string) string {
	return url + "/v1/tables/" + table + "/keys/" + key
}
