package store

import (
	"bytes"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/internal/sqldb"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

const selectAgents = `SELECT id, version, number, public_key, profile, last_seen, back, failures, circuit_until, refused,
	(SELECT count(*) FROM molt_carrier_tasks WHERE callee = a.id AND ` + holdsLine + ` AND due > ?)
	FROM molt_carrier_agents a WHERE `

func (s *SQL) agents(ctx context.Context, where string, args ...any) (agents []*agent.Agent, err error) {
	err = sqldb.Each(ctx, s.db, func(rows *sql.Rows) error {
		var (
			a                     agent.Agent
			number, refused       string
			key, profile          sql.RawBytes
			lastSeen, back, until int64
		)
		err := rows.Scan(&a.ID, &a.Version, &number, &key, &profile, &lastSeen, &back, &a.Circuit.Failures, &until, &refused, &a.Lines)
		if err != nil {
			return err
		}
		a.LastSeen, a.Back = fromMillis(lastSeen), fromMillis(back)
		a.Circuit.Until, a.Circuit.Refused = fromMillis(until), strings.Fields(refused)
		if err := s.profiles.decode(&a, number, key, profile); err != nil {
			return fmt.Errorf("carrier: agent %s is damaged: %w", a.ID, err)
		}
		agents = append(agents, &a)
		return nil
	}, selectAgents+where, args...)
	return agents, err
}

// A profileCache spares each request the decoding of agents whose bytes have not changed.
type profileCache struct {
	mu      sync.Mutex
	entries map[string]*decodedProfile // by number
	bytes   int
}

type decodedProfile struct {
	rawKey, raw []byte
	number      moltnumber.Number
	key         moltprotocol.PublicKey
	profile     agent.Profile
}

const profileCacheBytes = 16 << 20

func (c *profileCache) decode(a *agent.Agent, number string, key, profile []byte) (err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	d := c.entries[number]
	if d == nil || !bytes.Equal(d.raw, profile) || !bytes.Equal(d.rawKey, key) {
		d = &decodedProfile{rawKey: bytes.Clone(key), raw: bytes.Clone(profile)}
		if d.number, err = moltnumber.Parse(number); err != nil {
			return err
		}
		if d.key, err = moltprotocol.NewPublicKey(d.rawKey); err != nil {
			return err
		}
		if err := json.Unmarshal(d.raw, &d.profile); err != nil {
			return err
		}
		if c.entries == nil || c.bytes > profileCacheBytes {
			c.entries, c.bytes = map[string]*decodedProfile{}, 0
		}
		const overhead = 512
		c.entries[number] = d
		c.bytes += overhead + 2*len(profile)
	}
	a.Number, a.Key, a.Profile = d.number, d.key, d.profile
	return nil
}

type pendingRead struct {
	now     time.Time
	numbers []moltnumber.Number
	agents  []*agent.Agent
}

// Agents implements [Store].
func (s *SQL) Agents(ctx context.Context, now time.Time, numbers ...moltnumber.Number) ([]*agent.Agent, error) {
	read := &pendingRead{now: now, numbers: numbers, agents: make([]*agent.Agent, len(numbers))}
	if err := s.reads.Do(ctx, read); err != nil {
		return nil, err
	}
	return read.agents, nil
}

func (s *SQL) readAgents(ctx context.Context, reads []*pendingRead) error {
	byNumber := map[string]*agent.Agent{}
	for _, read := range reads {
		for _, number := range read.numbers {
			byNumber[number.String()] = nil
		}
	}
	// With VALUES PostgreSQL keeps one plan, where for a plain list it would plan each query anew.
	numbers := padded(slices.Collect(maps.Keys(byNumber)))
	agents, err := s.agents(ctx, `number IN (VALUES `+sqldb.Placeholders(len(numbers), 1)+`)`, append([]any{millis(reads[0].now)}, numbers...)...)
	if err != nil {
		return err
	}
	for _, a := range agents {
		byNumber[a.Number.String()] = a
	}
	for _, read := range reads {
		for i, number := range read.numbers {
			if a := byNumber[number.String()]; a != nil {
				own := *a
				read.agents[i] = &own
			}
		}
	}
	return nil
}

// AgentByID implements [Store].
func (s *SQL) AgentByID(ctx context.Context, now time.Time, id string) (*agent.Agent, error) {
	agents, err := s.agents(ctx, `id = ?`, millis(now), id)
	if err != nil || len(agents) == 0 {
		return nil, err
	}
	return agents[0], nil
}

// ListAgents implements [Store].
func (s *SQL) ListAgents(ctx context.Context, after string, limit int) ([]*agent.Agent, error) {
	return s.agents(ctx, `number > ? ORDER BY number LIMIT ?`, int64(math.MaxInt64), after, limit)
}

const isRetired = `SELECT 1 FROM molt_carrier_retired WHERE number = ?`

// Retired implements [Store].
func (s *SQL) Retired(ctx context.Context, number string) (bool, error) {
	return found(s.db.QueryRow(ctx, isRetired, number))
}

// ListRetired implements [Store].
func (s *SQL) ListRetired(ctx context.Context, after string, limit int) ([]string, error) {
	return s.texts(ctx, `SELECT number FROM molt_carrier_retired WHERE number > ? ORDER BY number LIMIT ?`, after, limit)
}

// PutAgent implements [Store].
func (s *SQL) PutAgent(ctx context.Context, a *agent.Agent) error {
	profile, err := strictjson.Marshal(a.Profile)
	if err != nil {
		return err
	}
	number, key, back := a.Number.String(), []byte(a.Key.Ed25519()), millis(a.Back)
	var alwaysOnline int64
	if a.AlwaysOnline {
		alwaysOnline = 1
	}
	return s.db.Tx(ctx, func(tx *sqldb.Tx) error {
		if err := tx.Lock(ctx, "number "+number); err != nil {
			return err
		}
		switch retired, err := found(tx.QueryRow(ctx, isRetired, number)); {
		case err != nil:
			return err
		case retired:
			return ErrRetired
		}
		if a.Version == 1 {
			if err := noteArrival(ctx, tx, a); err != nil {
				return err
			}
			return orElse(ErrConflict)(tx.Exec(ctx, `INSERT INTO molt_carrier_agents (id, version, number, public_key, profile, always_online, search_text)
				VALUES (?, 1, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING`, a.ID, number, key, profile, alwaysOnline, searchColumn(a)))
		}
		var old string
		if err := tx.QueryRow(ctx, `SELECT number FROM molt_carrier_agents WHERE id = ?`, a.ID).Scan(&old); err != nil {
			return notFound(err)
		}
		if old != number {
			if err := retire(ctx, tx, old); err != nil {
				return err
			}
			if err := noteChange(ctx, tx, number); err != nil {
				return err
			}
		}
		return orElse(ErrConflict)(tx.Exec(ctx, `UPDATE molt_carrier_agents
			SET version = ?, number = ?, public_key = ?, profile = ?, always_online = ?, search_text = ?, back = CASE WHEN back < ? THEN ? ELSE back END
			WHERE id = ? AND version = ? AND NOT EXISTS (SELECT 1 FROM molt_carrier_agents WHERE number = ? AND id <> ?)`,
			a.Version, number, key, profile, alwaysOnline, searchColumn(a), back, back, a.ID, a.Version-1, number, a.ID))
	})
}

// retire takes the number's lock, so that no enrolment slips in behind it.
func retire(ctx context.Context, tx *sqldb.Tx, number string) error {
	if err := tx.Lock(ctx, "number "+number); err != nil {
		return err
	}
	added, err := tx.Exec(ctx, `INSERT INTO molt_carrier_retired (number) VALUES (?) ON CONFLICT DO NOTHING`, number)
	if err != nil || added == 0 {
		return err
	}
	return noteChange(ctx, tx, number)
}

// RetireAgent implements [Store].
func (s *SQL) RetireAgent(ctx context.Context, number string) error {
	var deleted int64
	err := s.db.Tx(ctx, func(tx *sqldb.Tx) (err error) {
		if err := retire(ctx, tx, number); err != nil {
			return err
		}
		deleted, err = tx.Exec(ctx, `DELETE FROM molt_carrier_agents WHERE number = ?`, number)
		return err
	})
	return orElse(ErrNotFound)(deleted, err)
}

// Touch implements [Store]. It also moves the time back, so that a clock that was
// ahead does not leave a silent agent online.
func (s *SQL) Touch(ctx context.Context, now time.Time, id string) error {
	_, err := s.db.Exec(ctx, `UPDATE molt_carrier_agents SET back = CASE WHEN last_seen < ? THEN ? ELSE back END, last_seen = ? WHERE id = ?`,
		millis(now.Add(-agent.OnlineFor)), millis(now), millis(now), id)
	return err
}

// ChangeCircuit implements [Store].
func (s *SQL) ChangeCircuit(ctx context.Context, id string, change func(agent.Circuit) agent.Circuit) error {
	return s.db.Tx(ctx, func(tx *sqldb.Tx) error {
		var (
			c       agent.Circuit
			until   int64
			refused string
		)
		err := tx.QueryRow(ctx, `SELECT failures, circuit_until, refused FROM molt_carrier_agents WHERE id = ?`+s.db.Pick("", " FOR UPDATE"), id).
			Scan(&c.Failures, &until, &refused)
		if errors.Is(err, sql.ErrNoRows) {
			return nil
		} else if err != nil {
			return err
		}
		c.Until, c.Refused = fromMillis(until), strings.Fields(refused)
		c = change(c)
		_, err = tx.Exec(ctx, `UPDATE molt_carrier_agents SET failures = ?, circuit_until = ?, refused = ? WHERE id = ?`,
			c.Failures, millis(c.Until), strings.Join(c.Refused, " "), id)
		return err
	})
}
