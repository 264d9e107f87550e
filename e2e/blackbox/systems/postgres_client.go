package systems

import (
	"fmt"
	"net"
	"strconv"

	"github.com/jackc/pgx/v5/pgproto3"

	"xashard/blackbox/must"
)

// postgresClient runs statements that were parsed once, with one write for each round trip.
type postgresClient struct {
	*pgproto3.Frontend
	// rows and first are of the last round trip: how many rows came, and the first one's last column.
	rows  int
	first []byte
}

func newPostgresClient(connection net.Conn) (*postgresClient, error) {
	c := &postgresClient{Frontend: pgproto3.NewFrontend(connection, connection)}
	c.Send(&pgproto3.StartupMessage{ProtocolVersion: pgproto3.ProtocolVersion30, Parameters: map[string]string{
		"user": "postgres", "plan_cache_mode": "force_generic_plan",
	}})
	if err := c.exchange(); err != nil {
		connection.Close()
		return nil, err
	}
	return c, nil
}

func (c *postgresClient) prepareStatements(number int) {
	for name, statement := range map[string]string{
		"read":    "select value from records where id = $1",
		"write":   "update records set value = $2 where id = $1",
		"scan":    fmt.Sprintf("select id, value from records where id >= $1 and id < $1 + %d order by id", ScanRows),
		"hot":     "update accounts set balance = balance + 1 where id = -1",
		"begin":   "begin",
		"debit":   "update accounts set balance = balance - 1 where id = $1",
		"credit":  "update accounts set balance = balance + 1 where id = $1",
		"prepare": fmt.Sprintf("prepare transaction 'b%d'", number),
		"commit":  fmt.Sprintf("commit prepared 'b%d'", number),
	} {
		c.SendParse(&pgproto3.Parse{Name: name, Query: statement})
	}
	c.sync()
}

func (c *postgresClient) Read(record int) []byte {
	c.execute("read", decimal(record))
	c.sync()
	return c.first
}

func (c *postgresClient) Write(record int, value []byte) {
	c.execute("write", decimal(record), value)
	c.sync()
}

func (c *postgresClient) Scan(first int) (rows int, value []byte) {
	c.execute("scan", decimal(first))
	c.sync()
	return c.rows, c.first
}

func (c *postgresClient) AddHot() {
	c.execute("hot")
	c.sync()
}

func (c *postgresClient) Branch(from, to int) {
	c.execute("begin")
	c.execute("debit", decimal(from))
	c.execute("credit", decimal(to))
	c.execute("prepare")
	c.sync()
	c.execute("commit")
	c.sync()
}

func (c *postgresClient) query(text string) string {
	c.SendQuery(&pgproto3.Query{String: text})
	must.Do(c.exchange())
	return string(c.first)
}

func (c *postgresClient) execute(statement string, parameters ...[]byte) {
	c.SendBind(&pgproto3.Bind{PreparedStatement: statement, Parameters: parameters})
	c.SendExecute(&pgproto3.Execute{})
}

func (c *postgresClient) sync() {
	c.SendSync(&pgproto3.Sync{})
	must.Do(c.exchange())
}

// exchange sends what is queued, and reads until the server is ready for more.
func (c *postgresClient) exchange() error {
	c.rows, c.first = 0, c.first[:0]
	if err := c.Flush(); err != nil {
		return err
	}
	for {
		message, err := c.Receive()
		if err != nil {
			return err
		}
		switch message := message.(type) {
		case *pgproto3.ErrorResponse:
			return fmt.Errorf("PostgreSQL answered: %s", message.Message)
		case *pgproto3.DataRow:
			if c.rows++; c.rows == 1 {
				c.first = append(c.first, message.Values[len(message.Values)-1]...)
			}
		case *pgproto3.ReadyForQuery:
			return nil
		}
	}
}

func decimal(number int) []byte { return strconv.AppendInt(nil, int64(number), 10) }
