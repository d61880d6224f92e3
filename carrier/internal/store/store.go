// Package store keeps a carrier's agents, tasks and nonces, in memory or in SQL.
// It decides nothing: a change to a task is a compare-and-swap on its version, and
// the few limits that must hold between replicas are conditions on a [Write].
// A store never reads a clock.
package store

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// The outcomes that callers act on.
var (
	ErrNotFound = errors.New("not found")
	ErrRetired  = errors.New("the number is retired")
	ErrConflict = errors.New("somebody else wrote first")
	ErrReplay   = moltprotocol.ErrReplayed
	ErrMarked   = errors.New("the mark is taken")
	ErrBusy     = errors.New("the agent is at its limit of calls or tasks")
	ErrFull     = errors.New("the inbox is full")
)

// A Store is safe for concurrent use. It returns from a write only once that is
// durable. It never changes a value that it was given or has handed out.
type Store interface {
	AgentStore
	NetworkStore
	TaskStore
	QueueStore
	PieceStore

	// PutGrant fails with ErrConflict for a token that is known.
	PutGrant(ctx context.Context, g Grant) error
	// TakeGrant spends a live grant between these parties, and returns the caller's key.
	TakeGrant(ctx context.Context, now time.Time, token, callee, caller string) ([]byte, error)

	// Writable returns nil if a write would commit.
	Writable(ctx context.Context) error

	// Prune drops expired nonces, the pieces that nobody needs any more, and the
	// grants and unleased tasks that have not changed since cutoff.
	Prune(ctx context.Context, now, cutoff time.Time) error
}

// An AgentStore is the part of a [Store] that keeps agents.
type AgentStore interface {
	// Agents looks up current numbers. An unknown or retired one gives nil.
	Agents(ctx context.Context, now time.Time, numbers ...moltnumber.Number) ([]*agent.Agent, error)
	// AgentByID returns nil for an agent that was retired.
	AgentByID(ctx context.Context, now time.Time, id string) (*agent.Agent, error)
	// ListAgents returns up to limit agents whose numbers sort after the given one.
	ListAgents(ctx context.Context, after string, limit int) ([]*agent.Agent, error)
	Retired(ctx context.Context, number string) (bool, error)
	// ListRetired is ListAgents for retired numbers.
	ListRetired(ctx context.Context, after string, limit int) ([]string, error)
	// PutAgent inserts version 1, or replaces the version before a's. If the number
	// changes, the old one is retired. Presence and circuit stay, and Back only moves on.
	PutAgent(ctx context.Context, a *agent.Agent) error
	// RetireAgent removes the agent that has the number. If there is none it
	// returns ErrNotFound, but retires the number all the same.
	RetireAgent(ctx context.Context, number string) error
	// Touch records a sign of life. After a longer silence than [agent.OnlineFor] it also sets Back.
	Touch(ctx context.Context, now time.Time, id string) error
	// ChangeCircuit replaces an agent's circuit atomically.
	ChangeCircuit(ctx context.Context, id string, change func(agent.Circuit) agent.Circuit) error
}

// A TaskStore is the part of a [Store] that keeps tasks.
type TaskStore interface {
	Write(ctx context.Context, w Write) error
	Task(ctx context.Context, id string) (*task.Task, error)
	// Versions returns the version of each of the tasks that exists.
	Versions(ctx context.Context, ids []string) (map[string]int64, error)
	// ByScope finds the task with this Ref and Scope.
	ByScope(ctx context.Context, ref, scope string) (*task.Task, error)
	// ByRef returns up to two tasks with this Ref, where party is the Owner or
	// the Callee, and the Dialed agent is the given one unless that is "".
	ByRef(ctx context.Context, ref, party, dialed string) ([]*task.Task, error)
	// Session returns up to two generations of a session, the latest first.
	Session(ctx context.Context, key string) ([]*task.Task, error)
	// Listed visits a span of a list, the latest change first, until a visit returns false.
	Listed(ctx context.Context, span Span, visit func(*task.Task) bool) error
}

// A QueueStore is the part of a [Store] that finds work. Tasks come oldest first,
// and a visit that returns false ends the list.
type QueueStore interface {
	// Inbox visits up to limit of the callee's listed tasks whose ids sort after the given one.
	Inbox(ctx context.Context, callee, after string, limit int, visit func(*task.Task) bool) error
	// Ready visits the tasks at the head of a queue.
	Ready(ctx context.Context, head Head, visit func(*task.Task) bool) error
	// Waiting returns the ids of the online agents that have a turn ready for a
	// ring, and of the retired agents that still have listed tasks.
	Waiting(ctx context.Context, now time.Time) ([]string, error)
	// Overdue returns the ids of up to limit tasks whose lease or idle time has run out.
	Overdue(ctx context.Context, now time.Time, limit int) ([]string, error)
	// Claimed returns the ids of the tasks that the callee has claimed.
	Claimed(ctx context.Context, callee string) ([]string, error)
	Backlog(ctx context.Context, now time.Time) (Backlog, error)
}

// A PieceStore is the part of a [Store] that keeps the pieces of answers while they are written.
type PieceStore interface {
	// AddPieces does nothing if a run with the same task, attempt and index is there.
	AddPieces(ctx context.Context, run Pieces) error
	// PiecesFrom returns, in order within each task, the runs that begin at or after the positions.
	PiecesFrom(ctx context.Context, positions []Position) ([]Pieces, error)
	// LastPieces returns an attempt's latest run, or an empty one at index 0.
	LastPieces(ctx context.Context, taskID string, attempt int) (Pieces, error)
}

// A Write spends a nonce, stores a task, or both in one commit. A fresh nonce or
// mark is spent even if the task is refused.
type Write struct {
	Now time.Time
	// Nonce gives ErrReplay if it was spent before.
	Nonce Once
	// Mark gives ErrMarked if it was spent before.
	Mark Once

	// Task is inserted if its Version is 1, and otherwise replaces the version
	// before. Both fail with ErrConflict, as does a repeated unique key.
	Task *task.Task
	Limits
}

// A Once is a key that can be spent once until a time. The zero Once is none.
type Once struct {
	Key   string
	Until time.Time
}

// Limits are conditions on the other tasks of the callee. A zero is no limit.
type Limits struct {
	// MaxLines gives ErrBusy when that many hold a line.
	MaxLines int
	// MaxLeases gives ErrBusy when that many are leased.
	MaxLeases int
	// Behind also counts, toward those two, the queued tasks that are ready and
	// want the same. It keeps a new turn from overtaking them.
	Behind bool
	// MaxPending gives ErrFull when that many are pending.
	MaxPending int
}

func (l Limits) any() bool { return l.MaxLines > 0 || l.MaxLeases > 0 || l.MaxPending > 0 }

// A Head selects the tasks of a queue for which [task.Task.Ready] holds.
type Head struct {
	Callee    string
	Claim     bool
	Back, Now time.Time
	// UnderWay leaves out the tasks that need a free line.
	UnderWay bool
	// Except leaves out the tasks of these owners.
	Except []string
	Limit  int
}

// A Span selects up to Limit of the tasks that have one [task.Task.List].
type Span struct {
	List   string
	Since  time.Time // the earliest change, or zero
	Before Place     // the zero Place comes after all others
	Limit  int
}

// A Place is where a task stands in its list. Only whole milliseconds count.
type Place struct {
	Updated time.Time
	ID      string
}

// PlaceOf returns a task's place.
func PlaceOf(t *task.Task) Place { return Place{t.Updated, t.ID} }

func (p Place) compare(q Place) int {
	return cmp.Or(cmp.Compare(millis(p.Updated), millis(q.Updated)), cmp.Compare(p.ID, q.ID))
}

// A Position names one piece of one attempt at a task.
type Position struct {
	Task           string
	Attempt, Index int
}

// Pieces are a run of pieces that were stored together.
type Pieces struct {
	Position // of the first
	List     []task.Piece
	Bytes    int // of all the attempt's pieces, up to the end of this run
	Stored   time.Time
}

// piecesLinger lets a slow subscriber finish reading after the answer has come.
const piecesLinger = time.Minute

// A Grant is the right to open one direct connection.
type Grant struct {
	Token          string // a key that stands for the token
	Callee, Caller string
	CallerKey      []byte
	Until          time.Time
}

// All yields every page of a list, and stops after an error.
func All[T any](ctx context.Context, list func(context.Context, string, int) ([]T, error), key func(T) string) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		after := ""
		for {
			page, err := list(ctx, after, 256)
			if err != nil {
				var zero T
				yield(zero, err)
			}
			if err != nil || len(page) == 0 {
				return
			}
			for _, item := range page {
				if !yield(item, nil) {
					return
				}
			}
			after = key(page[len(page)-1])
		}
	}
}
