package systems

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"xashard/blackbox/cluster"
	"xashard/blackbox/must"
)

const postgresPort = 25432

// A commit is answered when the primary and one of the standbys have flushed it.
const postgresSettings = `
listen_addresses = '127.0.0.1'
unix_socket_directories = ''
fsync = on
synchronous_commit = on
synchronous_standby_names = 'ANY 1 (*)'
max_connections = %[1]d
max_prepared_transactions = %[1]d
shared_buffers = 1GB
max_wal_size = 4GB
wal_keep_size = 1GB
random_page_cost = 1.1
jit = off
`

// The free room in a page lets an update leave the index alone. The hot key is the account -1.
const postgresTables = `
create table accounts (id int primary key, balance bigint not null) with (fillfactor = 80);
create table records (id int primary key, value text not null) with (fillfactor = 80);
insert into accounts select id, 0 from generate_series(-1, %[1]d - 1) id;
insert into records select id, rpad(lpad(id::text, %[2]d, '0') || '-0', %[3]d, '.') from generate_series(0, %[1]d - 1) id`

// Postgres is a primary with two standbys.
type Postgres struct {
	setup            Setup
	programs, folder string
	servers          processes
	admin            *postgresClient
	clients          []Client
}

// StartPostgres takes the folder of PostgreSQL's programs, and the most clients that it will have.
func StartPostgres(setup Setup, programs string, clients int) *Postgres {
	p := &Postgres{setup: setup, programs: programs, folder: filepath.Join(setup.Folder, "postgres")}
	must.Do(os.MkdirAll(p.folder, 0o755))
	initdb := p.command("initdb", "--auth=trust", "--username=postgres", "--no-sync", "--no-locale", "--encoding=UTF8", p.data(0))
	must.Get(cluster.Output(initdb[0], initdb[1:]...))
	// A standby refuses to start with fewer connections than initdb allowed.
	settings, security := fmt.Sprintf(postgresSettings, clients+100), "sslmode=disable"
	if setup.Credentials != "" {
		settings += fmt.Sprintf("ssl = on\nssl_cert_file = '%s'\nssl_key_file = '%s'\n", setup.certificate(), setup.privateKey())
		security = "sslmode=verify-ca sslrootcert=" + setup.certificate()
	}
	must.Do(os.WriteFile(filepath.Join(p.data(0), "postgresql.auto.conf"), []byte(settings), 0o600))
	for standby := 1; standby < replicas; standby++ {
		must.Get(cluster.Output("cp", "-a", p.data(0), p.data(standby)))
		must.Do(os.WriteFile(filepath.Join(p.data(standby), "standby.signal"), nil, 0o600))
	}
	p.serve(0)
	must.Eventually("PostgreSQL to start", func() (err error) {
		p.admin, err = p.connect()
		return err
	})
	for standby := 1; standby < replicas; standby++ {
		host, port, _ := net.SplitHostPort(setup.Link.To(p.address()))
		p.serve(standby, "-c", fmt.Sprintf("primary_conninfo=host=%s port=%s user=postgres %s", host, port, security))
	}
	p.admin.query(fmt.Sprintf(postgresTables, setup.Keys, keyDigits, valueBytes))
	p.admin.query("vacuum analyze accounts, records")
	p.admin.query("checkpoint")
	p.CatchUp()
	return p
}

// command hides from PostgreSQL that it is root, which it would refuse.
func (p *Postgres) command(program string, arguments ...string) []string {
	return append([]string{"unshare", "--map-user=1", "--map-group=1", filepath.Join(p.programs, program)}, arguments...)
}

func (p *Postgres) data(replica int) string { return filepath.Join(p.folder, strconv.Itoa(replica)) }
func (p *Postgres) address() string         { return fmt.Sprint("127.0.0.1:", postgresPort) }

func (p *Postgres) serve(replica int, arguments ...string) {
	words := p.command("postgres", append(arguments, "-D", p.data(replica), "-p", strconv.Itoa(postgresPort+replica))...)
	p.servers.start(exec.Command(words[0], words[1:]...), p.data(replica)+".log")
}

func (p *Postgres) connect() (*postgresClient, error) {
	connection, err := dial(p.address(), p.setup.clientTLS("postgresql"))
	if err != nil {
		return nil, err
	}
	return newPostgresClient(connection)
}

// Clients keeps its connections, since each is a process with caches of its own.
func (p *Postgres) Clients(count int) []Client {
	for len(p.clients) < count {
		client := must.Get(p.connect())
		client.prepareStatements(len(p.clients))
		p.clients = append(p.clients, client)
	}
	return p.clients[:count]
}

// CatchUp also shows that both standbys count toward the quorum.
func (p *Postgres) CatchUp() {
	written := p.admin.query("select pg_current_wal_flush_lsn()")
	must.Eventually("PostgreSQL's standbys to catch up", func() error {
		ready := p.number("select count(*) from pg_stat_replication where sync_state = 'quorum' and replay_lsn >= '%s'", written)
		if ready != replicas-1 {
			return fmt.Errorf("%d have: see the logs in %s", ready, p.folder)
		}
		return nil
	})
}

// Totals has nothing of another shard.
func (p *Postgres) Totals() Totals {
	return Totals{
		Debited:  -p.number("select sum(balance) from accounts where id >= 0 and id < %d", p.setup.Keys/2),
		Credited: p.number("select sum(balance) from accounts where id >= %d", p.setup.Keys/2),
		Hot:      p.number("select balance from accounts where id = -1"),
	}
}

// Copy times the loading of a CSV file into a new table. As in xashard, keys are in byte order, and
// values are checked and kept as text.
func (p *Postgres) Copy(file string, rows int) time.Duration {
	p.admin.query(`create table imported (key text collate "C" primary key, value json not null)`)
	p.CatchUp()
	psql := exec.Command(filepath.Join(p.programs, "psql"), "--no-psqlrc", "postgres://postgres@"+p.address(),
		"-c", "copy imported from stdin (format csv, header)")
	input := must.Get(os.Open(file))
	defer input.Close()
	psql.Stdin, psql.Stderr = input, os.Stderr
	began := time.Now()
	answer := strings.TrimSpace(string(must.Get(psql.Output())))
	took := time.Since(began)
	must.Hold(answer == fmt.Sprint("COPY ", rows), "PostgreSQL answered %q to %d rows", answer, rows)
	// What is measured next should not pay for writing these rows out.
	p.admin.query("drop table imported")
	p.admin.query("checkpoint")
	p.CatchUp()
	return took
}

func (p *Postgres) number(query string, arguments ...any) int64 {
	return must.Get(strconv.ParseInt(p.admin.query(fmt.Sprintf(query, arguments...)), 10, 64))
}

// Stop deletes the data too.
func (p *Postgres) Stop() {
	p.servers.stop(syscall.SIGQUIT)
	must.Do(os.RemoveAll(p.folder))
}
