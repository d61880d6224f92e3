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

	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/carrier/sqlreplay"
)

// What the SQL means is tested on real databases in the e2e module. This file
// tests what they cannot be made to do: fail at one chosen step.

var errBroken = errors.New("the connection broke")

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
func (s *script) Begin() (driver.Tx, error)                    { return s, s.step() }
func (s *script) Rollback() error                              { return nil }

func (s *script) BeginTx(context.Context, driver.TxOptions) (driver.Tx, error) { return s.Begin() }

func (s *script) Commit() error {
	if s.failed {
		s.commitsTooLate++
	}
	return s.step()
}

func (s *script) ExecContext(context.Context, string, []driver.NamedValue) (driver.Result, error) {
	return driver.RowsAffected(1), s.step()
}

func (s *script) QueryContext(_ context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	row := []driver.Value{"0"}
	switch starts := func(text string) bool { return strings.HasPrefix(query, text) }; {
	case starts("INSERT"):
		row[0] = args[0].Value
	case starts("SELECT 1 FROM molt_carrier_retired"):
		row = nil
	case starts("SELECT id, callee"):
		row = []driver.Value{"task", "agent"}
	case starts("SELECT id, version, number"):
		row = []driver.Value{"agent", 1, "number", []byte("key"), []byte("{}"), 0, 0, 0, 0}
	case starts("SELECT id, version, callee"):
		row = []driver.Value{"task", 1, "agent", "agent", "", nil, "", nil, 0, 0, 0, 0, 0, 0, []byte("{}")}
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
	task := func(version int64) *store.Task {
		return &store.Task{ID: "task", Version: version, Ref: "ref", Parked: true, Attestation: 1}
	}

	for name, op := range map[string]func() error{
		"Agents":            func() error { return errOf(s.Agents(ctx, 1, "number", "other")) },
		"AgentByID":         func() error { return errOf(s.AgentByID(ctx, 1, "agent")) },
		"ListAgents":        func() error { return errOf(s.ListAgents(ctx, "", 1)) },
		"Retired":           func() error { return errOf(s.Retired(ctx, "number")) },
		"ListRetired":       func() error { return errOf(s.ListRetired(ctx, "", 1)) },
		"PutAgent, new":     func() error { return s.PutAgent(ctx, &store.Agent{Version: 1}) },
		"PutAgent, reissue": func() error { return s.PutAgent(ctx, &store.Agent{Version: 2, Number: "new"}) },
		"RetireAgent":       func() error { return s.RetireAgent(ctx, 1, "number") },
		"Touch":             func() error { return s.Touch(ctx, 1, "agent") },
		"WebhookFailed":     func() error { return s.WebhookFailed(ctx, "agent", 1, 1) },
		"WebhookRecovered":  func() error { return s.WebhookRecovered(ctx, "agent") },
		"Write, nonce":      write(store.Write{Nonce: "nonce"}),
		"Write, new":        write(store.Write{Nonce: "nonce", Task: task(1)}),
		"Write, limited":    write(store.Write{Task: task(2), MaxActive: 1, MaxQueued: 1}),
		"Task":              func() error { return errOf(s.Task(ctx, "task")) },
		"Folded":            func() error { return errOf(s.Folded(ctx, "ref", "scope")) },
		"ByRef":             func() error { return errOf(s.ByRef(ctx, "ref", "agent", "")) },
		"Session":           func() error { return errOf(s.Session(ctx, "key")) },
		"Inbox":             func() error { return s.Inbox(ctx, "agent", "", 1, func(*store.Task) bool { return true }) },
		"Due":               func() error { return errOf(s.Due(ctx, 1, 1, []string{"other"})) },
		"Wake":              func() error { return errOf(s.Wake(ctx, 1, "agent", true)) },
		"PutGrant":          func() error { return s.PutGrant(ctx, store.Grant{}) },
		"TakeGrant":         func() error { return errOf(s.TakeGrant(ctx, 1, "token", "callee", "caller")) },
		"Prune":             func() error { return s.Prune(ctx, 1, 1, "task") },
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
			for _, outcome := range []error{store.ErrNotFound, store.ErrConflict, store.ErrReplay} {
				assert.NotErrorIs(t, err, outcome, "%s, step %d", name, at)
			}
			assert.Zero(t, database.commitsTooLate, "%s, step %d", name, at)
		}
	}
}
