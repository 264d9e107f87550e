package systems

import (
	"os"
	"path/filepath"
	"strings"

	"xashard/blackbox/api"
	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

const pageRows = 10_000

// Xashard is the shard east, and perhaps west.
type Xashard struct {
	*cluster.Cluster
	setup   Setup
	clients []*xashardClient
}

// StartXashard needs the binary, a folder, and west if a job spans shards. All settings are the defaults.
func StartXashard(setup Setup, options cluster.Options) *Xashard {
	options.East, options.Credentials, options.Advertise = replicas, setup.Credentials, setup.Link.To
	x := &Xashard{Cluster: cluster.Start(options), setup: setup}
	x.fill(x.East, "records", func(record int) any { return string(AppendValue(nil, record, 0)) })
	for _, shard := range x.Shards {
		x.fill(shard, "accounts", func(int) any { return 0 })
	}
	x.Insist("PUT", api.KeyURL(x.East.Primary().URL, "hot", "hot"), 0, nil)
	x.Checkpoint()
	return x
}

func (x *Xashard) fill(shard *cluster.Shard, table string, value func(int) any) {
	for first := 0; first < x.setup.Keys; first += pageRows {
		var ops []api.Op
		for key := first; key < min(first+pageRows, x.setup.Keys); key++ {
			ops = append(ops, api.Op{Op: "put", Table: table, Key: string(AppendKey(nil, key)), Value: value(key)})
		}
		must.Get(x.Client.Transact(shard.Primary().URL, ops))
	}
}

// Clients connects anew, since a replica closes idle connections.
func (x *Xashard) Clients(count int) (clients []Client) {
	x.hangUp()
	_, address, _ := strings.Cut(x.East.Primary().URL, "://")
	headers, secure := "host: "+address+"\r\n", x.setup.clientTLS("http/1.1")
	if secure != nil {
		token := must.Get(os.ReadFile(filepath.Join(x.setup.Credentials, "token")))
		headers += "authorization: Bearer " + strings.TrimSpace(string(token)) + "\r\n"
	}
	for range count {
		client := newXashardClient(must.Get(dial(address, secure)), headers)
		x.clients, clients = append(x.clients, client), append(clients, client)
	}
	return clients
}

func (x *Xashard) hangUp() {
	for _, client := range x.clients {
		client.connection.Close()
	}
	x.clients = nil
}

func (x *Xashard) CatchUp() {
	for _, shard := range x.Shards {
		shard.CatchUp()
	}
}

func (x *Xashard) Totals() (totals Totals) {
	lower, upper := x.halves(x.East)
	totals.Debited, totals.Credited = -lower, upper
	must.Do(x.Client.Call("GET", api.KeyURL(x.East.Primary().URL, "hot", "hot"), nil, &totals.Hot))
	if x.West != nil {
		lower, upper = x.halves(x.West)
		totals.OtherShard = lower + upper
	}
	return totals
}

// halves adds up the lower and the upper half of a shard's accounts.
func (x *Xashard) halves(shard *cluster.Shard) (lower, upper int64) {
	url, middle := shard.Primary().URL+"/v1/tables/accounts/keys", string(AppendKey(nil, x.setup.Keys/2))
	for after, more := "", true; more; {
		var page api.Result
		must.Do(x.Client.Call("GET", url+after, nil, &page))
		for _, row := range page.Rows {
			if row.Key < middle {
				lower += row.Value
			} else {
				upper += row.Value
			}
		}
		after, more = "?after="+page.Rows[len(page.Rows)-1].Key, page.More
	}
	return lower, upper
}

func (x *Xashard) Stop() {
	x.hangUp()
	x.Remove()
}
