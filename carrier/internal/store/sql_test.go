package store_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/carrier/sqlreplay"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// What the SQL means is tested on real databases in the e2e module. This file
// tests what they cannot be made to do: fail at one chosen step.

var (
	errBroken = errors.New("the connection broke")
	key       = moltprotocol.GenerateKey().PublicKey()
	number, _ = moltnumber.Derive("SOLR", key.Ed25519())
)

// A script is a driver that poses as PostgreSQL, and gives each query a plausible row.
type script struct {
	countdown      int // the step that brings it to 0 fails
	failed         bool
	commitsTooLate int
}

func (s *script) step() error {
	if s.countdown--; s.countdown == 0 {
		s.failed = true
		return errBroken
	}
	return nil
}

func (s *script) Connect(context.Context) (driver.Conn, error) { return s, nil }
func (s *script) Driver() driver.Driver                        { return nil }
func (s *script) Prepare(string) (driver.Stmt, error)          { return nil, errors.ErrUnsupported }
func (s *script) Close() error                                 { return nil }
func (s *script) Begin() (driver.Tx, error)                    { return nil, errors.ErrUnsupported }

func (s *script) ExecContext(_ context.Context, query string, _ []driver.NamedValue) (driver.Result, error) {
	if s.failed && strings.HasSuffix(query, "commit") {
		s.commitsTooLate++
	}
	return driver.RowsAffected(1), s.step()
}

func (s *script) QueryContext(_ context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	row := []driver.Value{"0"}
	switch starts := func(text string) bool { return strings.HasPrefix(query, text) }; {
	case starts("INSERT"):
		row[0] = args[0].Value
	case starts("SELECT 1 FROM molt_carrier_retired"), starts("SELECT 1 FROM molt_carrier_departures"):
		row = nil
	case starts("SELECT id, number, proof"):
		row = []driver.Value{"agent", "number", 0}
	case starts("SELECT number, mark"):
		row = []driver.Value{"number", "mark"}
	case starts("SELECT id, version, number"):
		row = []driver.Value{"agent", 1, number.String(), []byte(key.Ed25519()), []byte("{}"), 0, 0, 0, 0, "", 0}
	case starts("SELECT id, version, callee"):
		row = []driver.Value{"task", 1, "agent", "agent", "", nil, "", nil, 0, nil, 0, 0, 0, []byte("{}")}
	case starts("SELECT id, version FROM"):
		row = []driver.Value{"task", 1}
	case starts("SELECT id, bytes"):
		row = []driver.Value{"task.0000000100000000", 1, 1, []byte("[]")}
	case starts("SELECT failures"):
		row = []driver.Value{0, 0, ""}
	}
	return &rows{s, row}, s.step()
}

type rows struct {
	*script
	row []driver.Value
}

func (r *rows) Columns() []string { return make([]string, len(r.row)) }

func (r *rows) Next(into []driver.Value) error {
	if err := r.step(); err != nil {
		return err
	}
	if copy(into, r.row) == 0 {
		return io.EOF
	}
	r.row = nil
	return nil
}

func errOf[T any](_ T, err error) error { return err }

// A failure must never read as "stored", "fresh", "not retired" or "not found".
func TestSQLReportsAFailureAtAnyStepAndCommitsNothing(t *testing.T) {
	ctx, database := t.Context(), new(script)
	db := sql.OpenDB(database)
	defer db.Close()
	s, err := store.NewSQL(ctx, db)
	require.NoError(t, err)
	write := func(w store.Write) func() error { return func() error { return s.Write(ctx, w) } }
	version := func(n int64) *task.Task {
		return &task.Task{ID: "task", Version: n, Ref: "ref", Phase: task.Queued, Attestation: 1}
	}
	now, nonce := time.Now(), store.Once{Key: "nonce"}
	all := func(*task.Task) bool { return true }
	same := func(c agent.Circuit) agent.Circuit { return c }

	for name, op := range map[string]func() error{
		"Agents":            func() error { return errOf(s.Agents(ctx, now, number, moltnumber.Number{})) },
		"AgentByID":         func() error { return errOf(s.AgentByID(ctx, now, "agent")) },
		"ListAgents":        func() error { return errOf(s.ListAgents(ctx, "", 1)) },
		"Retired":           func() error { return errOf(s.Retired(ctx, "number")) },
		"ListRetired":       func() error { return errOf(s.ListRetired(ctx, "", 1)) },
		"PutAgent, new":     func() error { return s.PutAgent(ctx, &agent.Agent{Version: 1}) },
		"PutAgent, reissue": func() error { return s.PutAgent(ctx, &agent.Agent{Version: 2, Number: number}) },
		"RetireAgent":       func() error { return s.RetireAgent(ctx, "number") },
		"Depart":            func() error { return s.Depart(ctx, store.Departure{Number: "0"}) },
		"Departed":          func() error { return errOf(s.Departed(ctx, "number")) },
		"ListDepartures":    func() error { return errOf(s.ListDepartures(ctx, "", 1)) },
		"Changes":           func() error { return errOf(s.Changes(ctx, 1)) },
		"Settle":            func() error { return s.Settle(ctx, store.Change{}) },
		"Touch":             func() error { return s.Touch(ctx, now, "agent") },
		"ChangeCircuit":     func() error { return s.ChangeCircuit(ctx, "agent", same) },
		"Write, nonce":      write(store.Write{Nonce: nonce}),
		"Write, new":        write(store.Write{Nonce: nonce, Task: version(1)}),
		"Write, update":     write(store.Write{Task: version(2)}),
		"Write, marked":     write(store.Write{Mark: nonce, Task: version(1)}),
		"Write, limited":    write(store.Write{Task: version(2), Limits: store.Limits{MaxLines: 1, MaxLeases: 1, Behind: true, MaxPending: 1}}),
		"Task":              func() error { return errOf(s.Task(ctx, "task")) },
		"Versions":          func() error { return errOf(s.Versions(ctx, []string{"task"})) },
		"ByScope":           func() error { return errOf(s.ByScope(ctx, "ref", "scope")) },
		"ByRef":             func() error { return errOf(s.ByRef(ctx, "ref", "agent", "")) },
		"Listed":            func() error { return s.Listed(ctx, store.Span{}, func(*task.Task) bool { return true }) },
		"Session":           func() error { return errOf(s.Session(ctx, "key")) },
		"Inbox":             func() error { return s.Inbox(ctx, "agent", "", 1, all) },
		"Ready":             func() error { return s.Ready(ctx, store.Head{UnderWay: true, Except: []string{"other"}}, all) },
		"Waiting":           func() error { return errOf(s.Waiting(ctx, now)) },
		"Overdue":           func() error { return errOf(s.Overdue(ctx, now, 1)) },
		"Claimed":           func() error { return errOf(s.Claimed(ctx, "agent")) },
		"AddPieces":         func() error { return s.AddPieces(ctx, store.Pieces{}) },
		"PiecesFrom":        func() error { return errOf(s.PiecesFrom(ctx, []store.Position{{Task: "task"}})) },
		"LastPieces":        func() error { return errOf(s.LastPieces(ctx, "task", 1)) },
		"PutGrant":          func() error { return s.PutGrant(ctx, store.Grant{}) },
		"TakeGrant":         func() error { return errOf(s.TakeGrant(ctx, now, "token", "callee", "caller")) },
		"Prune":             func() error { return s.Prune(ctx, now, now) },
		"NewSQL":            func() error { return errOf(store.NewSQL(ctx, db)) },
		"the replay guard": func() error {
			guard, err := sqlreplay.New(ctx, db)
			if err != nil {
				return err
			}
			return guard.Remember(ctx, "key", time.Now(), time.Now())
		},
	} {
		for at := 1; ; at++ {
			*database = script{countdown: at}
			err := op()
			if !database.failed {
				assert.NoError(t, err, name)
				assert.Greater(t, at, 1, name)
				break
			}
			assert.Error(t, err, "%s, step %d", name, at)
			for _, outcome := range []error{store.ErrNotFound, store.ErrConflict, store.ErrReplay, store.ErrMarked} {
				assert.NotErrorIs(t, err, outcome, "%s, step %d", name, at)
			}
			assert.Zero(t, database.commitsTooLate, "%s, step %d", name, at)
		}
	}
}
