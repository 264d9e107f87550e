// Package systems starts xashard and its peers, each with three replicas, and gives them one kind of client.
package systems

import (
	"crypto/tls"
	"crypto/x509"
	"os"
	"path/filepath"
	"strconv"

	"xashard/blackbox/must"
)

const replicas = 3

// ScanRows is the length of a scan.
const ScanRows = 20

// Setup is what all systems of a comparison have in common.
type Setup struct {
	// Folder takes data and logs, in a folder for each system.
	Folder string
	// Credentials is a folder with tls.crt and tls.key, if clients and replicas are to use TLS.
	Credentials string
	// Link carries what replicas send to each other.
	Link *Link
	// Keys is the number of records, and of accounts. Each account starts at 0.
	Keys int
}

// System is a running store that has its records and accounts.
type System interface {
	// Clients are ready for a run, and valid until the next call.
	Clients(count int) []Client
	// CatchUp returns when all replicas have applied all writes.
	CatchUp()
	Totals() Totals
	Stop()
}

// Client has one transaction under way at a time. Any failure ends the run.
type Client interface {
	// Read is linearizable. Its result is valid until the next call.
	Read(record int) []byte
	Write(record int, value []byte)
	// Scan reads ScanRows records, and gives the number that it got and the first one's value.
	Scan(first int) (rows int, value []byte)
	// AddHot adds 1 to the hot key.
	AddHot()
}

// Preparer is a client of a system that has two-phase commit.
type Preparer interface {
	// Branch moves 1 between two accounts and prepares in one round trip, and commits in another.
	Branch(from, to int)
}

// Sharded is a client of a system that has transactions across shards.
type Sharded interface {
	// AddHotAcross adds 1 to the hot key and to an account of another shard.
	AddHotAcross(account int)
}

// Totals are what a system's data adds up to.
type Totals struct {
	// Debited and Credited are what the lower half of the accounts has lost, and the upper half gained.
	Debited, Credited int64
	Hot, OtherShard   int64
}

const keyDigits, valueBytes = 9, 100

// AppendKey gives keys whose order as text is that of their numbers.
func AppendKey(text []byte, number int) []byte {
	start := len(text)
	text = strconv.AppendInt(text, int64(1e9+number), 10)
	return append(text[:start], text[start+1:]...)
}

// AppendValue gives a value that starts with its record's key, and that differs for each stamp.
func AppendValue(text []byte, record int, stamp uint64) []byte {
	end := len(text) + valueBytes
	text = strconv.AppendUint(append(AppendKey(text, record), '-'), stamp, 10)
	for len(text) < end {
		text = append(text, '.')
	}
	return text
}

// IsValueOf tells whether AppendValue could have given this for the record.
func IsValueOf(record int, value []byte) bool {
	var key [keyDigits + 1]byte
	return len(value) == valueBytes && string(value[:keyDigits]) == string(AppendKey(key[:0], record))
}

func (s Setup) certificate() string { return filepath.Join(s.Credentials, "tls.crt") }
func (s Setup) privateKey() string  { return filepath.Join(s.Credentials, "tls.key") }

// clientTLS is nil where there is no TLS.
func (s Setup) clientTLS(protocol string) *tls.Config {
	if s.Credentials == "" {
		return nil
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(must.Get(os.ReadFile(s.certificate())))
	return &tls.Config{RootCAs: roots, ServerName: "localhost", NextProtos: []string{protocol}}
}
