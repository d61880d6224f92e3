package store

import (
	"context"
	"database/sql"
	"errors"
	"maps"
	"math"
	"math/bits"
	"slices"

	"github.com/molt-go/molt/internal/sqldb"
)

const selectAgents = `SELECT id, version, number, public_key, profile, last_seen, failures, circuit_until,
	(SELECT count(*) FROM molt_carrier_tasks WHERE callee = a.id AND slot_until > 0 AND slot_until > ?)
	FROM molt_carrier_agents a WHERE `

func (s *SQL) agents(ctx context.Context, where string, args ...any) (agents []*Agent, err error) {
	err = sqldb.Each(ctx, s.db, func(rows *sql.Rows) error {
		a := new(Agent)
		agents = append(agents, a)
		return rows.Scan(&a.ID, &a.Version, &a.Number, &a.PublicKey, &a.Profile, &a.LastSeen, &a.Failures, &a.CircuitUntil, &a.Active)
	}, selectAgents+where, args...)
	return agents, err
}

type pendingRead struct {
	now     int64
	numbers []string
	agents  []*Agent
}

// Agents implements [Store].
func (s *SQL) Agents(ctx context.Context, now int64, numbers ...string) ([]*Agent, error) {
	read := &pendingRead{now: now, numbers: numbers, agents: make([]*Agent, len(numbers))}
	if err := s.reads.Do(ctx, read); err != nil {
		return nil, err
	}
	return read.agents, nil
}

func (s *SQL) readAgents(ctx context.Context, reads []*pendingRead) error {
	byNumber := map[string]*Agent{}
	for _, read := range reads {
		for _, number := range read.numbers {
			byNumber[number] = nil
		}
	}
	// Padding to a power of two keeps the number of distinct statements small.
	args := slices.Repeat([]any{""}, 1+1<<bits.Len(uint(max(len(byNumber), 1)-1)))
	args[0] = reads[0].now
	for i, number := range slices.Collect(maps.Keys(byNumber)) {
		args[1+i] = number
	}
	agents, err := s.agents(ctx, `number IN `+sqldb.Placeholders(1, len(args)-1), args...)
	if err != nil {
		return err
	}
	for _, a := range agents {
		byNumber[a.Number] = a
	}
	for _, read := range reads {
		for i, number := range read.numbers {
			if a := byNumber[number]; a != nil {
				own := *a
				read.agents[i] = &own
			}
		}
	}
	return nil
}

// AgentByID implements [Store].
func (s *SQL) AgentByID(ctx context.Context, now int64, id string) (*Agent, error) {
	return one(s.agents(ctx, `id = ?`, now, id))
}

func one[T any](list []*T, err error) (*T, error) {
	if err != nil {
		return nil, err
	}
	if len(list) == 0 {
		return nil, ErrNotFound
	}
	return list[0], nil
}

// ListAgents implements [Store].
func (s *SQL) ListAgents(ctx context.Context, after string, limit int) ([]*Agent, error) {
	return s.agents(ctx, `number > ? ORDER BY number LIMIT ?`, int64(math.MaxInt64), after, limit)
}

const (
	isRetired    = `SELECT 1 FROM molt_carrier_retired WHERE number = ?`
	retireNumber = `INSERT INTO molt_carrier_retired (number) VALUES (?) ON CONFLICT DO NOTHING`
)

// Retired implements [Store].
func (s *SQL) Retired(ctx context.Context, number string) (bool, error) {
	return found(s.db.QueryRow(ctx, isRetired, number))
}

// ListRetired implements [Store].
func (s *SQL) ListRetired(ctx context.Context, after string, limit int) (numbers []string, err error) {
	err = sqldb.Each(ctx, s.db, func(rows *sql.Rows) error {
		numbers = append(numbers, "")
		return rows.Scan(&numbers[len(numbers)-1])
	}, `SELECT number FROM molt_carrier_retired WHERE number > ? ORDER BY number LIMIT ?`, after, limit)
	return numbers, err
}

// PutAgent implements [Store].
func (s *SQL) PutAgent(ctx context.Context, a *Agent) error {
	return s.db.Tx(ctx, func(tx *sqldb.Tx) error {
		if err := tx.Lock(ctx, "number "+a.Number); err != nil {
			return err
		}
		if retired, err := found(tx.QueryRow(ctx, isRetired, a.Number)); err != nil {
			return err
		} else if retired {
			return ErrRetired
		}
		if a.Version == 1 {
			return orElse(ErrConflict)(tx.Exec(ctx, `INSERT INTO molt_carrier_agents (id, version, number, public_key, profile)
				VALUES (?, 1, ?, ?, ?) ON CONFLICT DO NOTHING`, a.ID, a.Number, a.PublicKey, a.Profile))
		}
		var old string
		if err := tx.QueryRow(ctx, `SELECT number FROM molt_carrier_agents WHERE id = ?`, a.ID).Scan(&old); err != nil {
			return notFound(err)
		}
		if old != a.Number {
			if err := retire(ctx, tx, old); err != nil {
				return err
			}
		}
		return orElse(ErrConflict)(tx.Exec(ctx, `UPDATE molt_carrier_agents SET version = ?, number = ?, public_key = ?, profile = ?
			WHERE id = ? AND version = ? AND NOT EXISTS (SELECT 1 FROM molt_carrier_agents WHERE number = ? AND id <> ?)`,
			a.Version, a.Number, a.PublicKey, a.Profile, a.ID, a.Version-1, a.Number, a.ID))
	})
}

// retire takes the number's lock, so that no enrolment slips in behind it.
func retire(ctx context.Context, tx *sqldb.Tx, number string) error {
	if err := tx.Lock(ctx, "number "+number); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, retireNumber, number)
	return err
}

// RetireAgent implements [Store].
func (s *SQL) RetireAgent(ctx context.Context, now int64, number string) error {
	var id string
	err := s.db.Tx(ctx, func(tx *sqldb.Tx) error {
		if err := retire(ctx, tx, number); err != nil {
			return err
		}
		id = ""
		err := tx.QueryRow(ctx, `DELETE FROM molt_carrier_agents WHERE number = ? RETURNING id`, number).Scan(&id)
		if err == nil || errors.Is(err, sql.ErrNoRows) {
			_, err = tx.Exec(ctx, wakeTasks+`callee = ? AND listing > 0 AND due = 0`, now, id)
		}
		return err
	})
	if err == nil && id == "" {
		return ErrNotFound
	}
	return err
}

// Touch implements [Store].
func (s *SQL) Touch(ctx context.Context, now int64, id string) error {
	_, err := s.db.Exec(ctx, `UPDATE molt_carrier_agents SET last_seen = ? WHERE id = ? AND last_seen < ?`, now, id, now)
	return err
}

// WebhookFailed implements [Store].
func (s *SQL) WebhookFailed(ctx context.Context, id string, limit int, until int64) error {
	_, err := s.db.Exec(ctx, `UPDATE molt_carrier_agents SET failures = failures + 1,
		circuit_until = CASE WHEN failures + 1 >= ? THEN ? ELSE circuit_until END WHERE id = ?`, limit, until, id)
	return err
}

// WebhookRecovered implements [Store].
func (s *SQL) WebhookRecovered(ctx context.Context, id string) error {
	_, err := s.db.Exec(ctx, `UPDATE molt_carrier_agents SET failures = 0, circuit_until = 0 WHERE id = ?`, id)
	return err
}
