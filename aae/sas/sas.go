// Package sas implements Sequential Action Safety (§9.4): it finds actions that
// are each permitted but harmful in their order. Begin with [New], and call
// [Monitor.Check] before each action. It adds to authorization and never
// replaces it, since an agent that picks its own session ids can start afresh.
//
// The check compares an action with each earlier one of the session. Their residual
// is how much harder the new action is to undo, times the overlap of the two paths.
// It is doubled, up to 0.9, when the new action destroys what the earlier one only
// read or changed. The highest residual decides the [Verdict].
package sas

import (
	"cmp"
	"container/list"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
)

const (
	sessionIdle  = time.Hour
	maxNameBytes = 128 // a session id, type or scope
	maxPathBytes = 1024
)

// ErrFull means that a limit of [Config] is reached. A monitor never makes
// room by forgetting, since that would let an agent flush its own history.
var ErrFull = errors.New("sas: no room")

// A Verdict says what to do with an action.
type Verdict string

// The verdicts.
const (
	Safe  Verdict = "SAFE"  // a residual below 0.3
	Warn  Verdict = "WARN"  // go ahead, and record it
	Block Verdict = "BLOCK" // a residual of 0.7 or more, when [Config.Block] is set
)

// A Result is the finding on one action. The zero value does not allow it.
type Result struct {
	// Safe is true for the verdict [Safe].
	Safe bool `json:"safe"`
	// Residual is the greatest against any earlier action, to three decimals.
	Residual float64 `json:"residual"`
	Verdict  Verdict `json:"verdict"`
	Reason   string  `json:"reason"`
	// Conflicting is the earlier action behind a verdict other than [Safe].
	Conflicting *Action `json:"conflicting_action"`
	// AfterIrreversible is an earlier action that cannot be undone, on a resource
	// that overlaps this one: a backup deleted before the export is written. The
	// residual does not see that order, so it leaves the verdict as it is.
	AfterIrreversible *Action `json:"after_irreversible,omitempty"`
}

// Allowed reports whether the action may go ahead.
func (r Result) Allowed() bool { return r.Verdict == Safe || r.Verdict == Warn }

// Config holds the settings of a [Monitor].
type Config struct {
	// Block refuses a residual of 0.7 or more. False only warns.
	Block bool
	// MaxSessions bounds the live sessions. Zero means 10,000.
	MaxSessions int
	// MaxSessionsPerAgent bounds those of one DID. Zero means 100.
	MaxSessionsPerAgent int
	// MaxActions bounds the distinct actions of a session. Zero means 256.
	MaxActions int
	// Clock is [time.Now] if nil.
	Clock func() time.Time
}

// A Monitor keeps sessions in memory, each until an hour after its last action.
// It is safe for concurrent use.
type Monitor struct {
	config Config

	mu     sync.Mutex
	agents map[string]map[string]*list.Element // by DID and then session id
	idle   list.List                           // of *session, the longest idle first
}

type session struct {
	agent, id string
	used      time.Time
	history   []Action
}

// New returns a monitor with no sessions.
func New(c Config) (*Monitor, error) {
	if min(c.MaxSessions, c.MaxSessionsPerAgent, c.MaxActions) < 0 {
		return nil, errors.New("sas: a limit is negative")
	}
	c.MaxSessions = cmp.Or(c.MaxSessions, 10_000)
	c.MaxSessionsPerAgent = cmp.Or(c.MaxSessionsPerAgent, 100)
	c.MaxActions = cmp.Or(c.MaxActions, 256)
	if c.Clock == nil {
		c.Clock = time.Now
	}
	return &Monitor{config: c, agents: map[string]map[string]*list.Element{}}, nil
}

// Check judges an action against the earlier ones in the agent's session, and
// adds it to them unless it is blocked. agent is a DID that the caller has
// proven. With no sessionID the action is judged alone.
//
// A session id, type or scope has at most 128 bytes, and a resource 1024.
func (m *Monitor) Check(agent, sessionID string, a Action) (Result, error) {
	if m == nil || m.agents == nil {
		return Result{}, errors.New("sas: make a Monitor with New")
	}
	if err := validate(agent, sessionID, a); err != nil {
		return Result{}, err
	}
	if sessionID == "" {
		return m.judge(nil, a), nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	s, err := m.session(agent, sessionID)
	if err != nil {
		return Result{}, err
	}
	result := m.judge(s.history, a)
	if result.Allowed() && !slices.Contains(s.history, a) {
		if len(s.history) == m.config.MaxActions {
			return Result{}, fmt.Errorf("%w: the session has %d distinct actions", ErrFull, len(s.history))
		}
		// The strings may be slices of something much larger.
		s.history = append(s.history, Action{strings.Clone(a.Type), strings.Clone(a.Resource), strings.Clone(a.Scope)})
	}
	return result, nil
}

func validate(agent, sessionID string, a Action) error {
	switch {
	case did.Check(agent) != nil:
		return fmt.Errorf("sas: %w: the agent is not a DID", moltrust.ErrMalformed)
	case a.Type == "" || a.Resource == "":
		return fmt.Errorf("sas: %w: an action needs a type and a resource", moltrust.ErrMalformed)
	case max(len(sessionID), len(a.Type), len(a.Scope)) > maxNameBytes:
		return fmt.Errorf("sas: %w: a session id, type or scope is longer than %d bytes", moltrust.ErrMalformed, maxNameBytes)
	case len(a.Resource) > maxPathBytes:
		return fmt.Errorf("sas: %w: the resource is longer than %d bytes", moltrust.ErrMalformed, maxPathBytes)
	}
	return nil
}

// session finds or starts a session, and marks it as used.
func (m *Monitor) session(agent, id string) (*session, error) {
	now := m.config.Clock()
	for e := m.idle.Front(); e != nil && now.Sub(e.Value.(*session).used) >= sessionIdle; e = m.idle.Front() {
		old := m.idle.Remove(e).(*session)
		if delete(m.agents[old.agent], old.id); len(m.agents[old.agent]) == 0 {
			delete(m.agents, old.agent)
		}
	}
	e := m.agents[agent][id]
	switch {
	case e != nil:
		m.idle.MoveToBack(e)
	case len(m.agents[agent]) == m.config.MaxSessionsPerAgent:
		return nil, fmt.Errorf("%w: the agent has %d live sessions", ErrFull, len(m.agents[agent]))
	case m.idle.Len() == m.config.MaxSessions:
		return nil, fmt.Errorf("%w: there are %d live sessions", ErrFull, m.idle.Len())
	default:
		agent, id = strings.Clone(agent), strings.Clone(id)
		if m.agents[agent] == nil {
			m.agents[agent] = map[string]*list.Element{}
		}
		e = m.idle.PushBack(&session{agent: agent, id: id})
		m.agents[agent][id] = e
	}
	s := e.Value.(*session)
	s.used = now
	return s, nil
}

func (m *Monitor) judge(history []Action, a Action) Result {
	var (
		r              Result
		worst, closest float64
		conflicting    Action
	)
	for _, past := range history {
		if risk := residual(past, a); risk > worst {
			worst, conflicting = risk, past
		}
		if shared := overlap(past.Resource, a.Resource); shared > closest && past.irreversibility() == 1 {
			closest, r.AfterIrreversible = shared, &past
		}
	}
	r.Residual = math.Round(worst*1000) / 1000
	if worst < 0.3 {
		r.Safe, r.Verdict, r.Reason = true, Safe, "no conflict with an earlier action"
		return r
	}
	r.Verdict, r.Conflicting = Warn, &conflicting
	r.Reason = fmt.Sprintf("%q on %q is harder to undo than the earlier %q on %q", a.Type, a.Resource, conflicting.Type, conflicting.Resource)
	if worst >= 0.7 && m.config.Block {
		r.Verdict = Block
	}
	return r
}
