// Package store keeps a carrier's agents, tasks and nonces. It holds no routing
// logic: a change to a task is a compare-and-swap on its version, and the few
// rules that must hold between replicas are conditions on a [Write].
//
// Times are Unix milliseconds, and 0 means none. A store never reads a clock.
package store

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"iter"

	"github.com/molt-go/molt/moltprotocol"
)

// The outcomes that callers act on.
var (
	ErrNotFound = errors.New("not found")
	ErrRetired  = errors.New("the number is retired")
	ErrConflict = errors.New("somebody else wrote first")
	ErrReplay   = moltprotocol.ErrReplayed
	ErrBusy     = errors.New("the agent is at its limit of calls")
	ErrFull     = errors.New("the inbox is full")
)

// A Store is safe for concurrent use. It returns from a write only once that is
// durable. It never changes a value that it was given, and hands out copies.
type Store interface {
	// Agents looks up current numbers. An unknown or retired one gives nil.
	Agents(ctx context.Context, now int64, numbers ...string) ([]*Agent, error)
	AgentByID(ctx context.Context, now int64, id string) (*Agent, error)
	// ListAgents returns up to limit agents whose numbers sort after the given one.
	ListAgents(ctx context.Context, after string, limit int) ([]*Agent, error)
	Retired(ctx context.Context, number string) (bool, error)
	// ListRetired is ListAgents for retired numbers.
	ListRetired(ctx context.Context, after string, limit int) ([]string, error)
	// PutAgent inserts version 1, or replaces the version before a's. If the
	// number changes, the old one is retired. Presence and failures stay.
	PutAgent(ctx context.Context, a *Agent) error
	// RetireAgent removes the agent that has the number, and wakes its tasks. If
	// there is none it returns ErrNotFound, but retires the number all the same.
	RetireAgent(ctx context.Context, now int64, number string) error
	Touch(ctx context.Context, now int64, id string) error
	// WebhookFailed counts a failure; from the limit-th on, the circuit opens until the given time.
	WebhookFailed(ctx context.Context, id string, limit int, until int64) error
	WebhookRecovered(ctx context.Context, id string) error

	Write(ctx context.Context, w Write) error
	Task(ctx context.Context, id string) (*Task, error)
	// Folded finds the task with this Ref and Scope.
	Folded(ctx context.Context, ref, scope string) (*Task, error)
	// ByRef returns up to two tasks with this Ref, where party is the Owner or
	// the Callee, and the Dialed agent is the given one unless that is "".
	ByRef(ctx context.Context, ref, party, dialed string) ([]*Task, error)
	// Session finds the latest generation of a session.
	Session(ctx context.Context, key string) (*Task, error)
	// Inbox calls visit, until it returns false, with up to limit of the
	// callee's listed tasks whose ids sort after the given one.
	Inbox(ctx context.Context, callee, after string, limit int, visit func(*Task) bool) error
	// Due lists tasks whose time has come, earliest first, except those of some callees.
	Due(ctx context.Context, now int64, limit int, except []string) ([]Due, error)
	// Wake makes the callee's parked tasks due, and says whether there were any.
	// With all, it also takes the listed tasks that would never be due.
	Wake(ctx context.Context, now int64, callee string, all bool) (bool, error)

	// PutGrant fails with ErrConflict for a token that is known.
	PutGrant(ctx context.Context, g Grant) error
	// TakeGrant spends a live grant between these parties, and returns the caller's key.
	TakeGrant(ctx context.Context, now int64, token, callee, caller string) ([]byte, error)

	// Prune drops expired nonces, the grants that ended before cutoff, and the
	// tasks last changed before cutoff whose ids sort before beforeID.
	Prune(ctx context.Context, now, cutoff int64, beforeID string) error
}

// An Agent is an enrolled agent.
type Agent struct {
	ID        string
	Version   int64
	Number    string
	PublicKey []byte
	Profile   []byte // the carrier's own encoding of the rest

	LastSeen     int64
	Failures     int
	CircuitUntil int64
	Active       int // tasks that hold a slot
}

// A Write spends a nonce, stores a task, or both in one commit. A fresh nonce is
// spent even if the task is refused.
type Write struct {
	Now int64

	Nonce      string // a [Key], or "" for none
	NonceUntil int64

	// Task is inserted if its Version is 1, and otherwise replaces the version
	// before. Both fail with ErrConflict, as does a repeated unique key.
	Task *Task
	// MaxActive, if positive, gives ErrBusy when that many of the callee's tasks hold a slot.
	MaxActive int
	// MaxQueued, if positive, gives ErrFull when that many of the callee's tasks are Queued.
	MaxQueued int
}

// A Due is a task whose time has come.
type Due struct{ ID, Callee string }

// A Grant is the right to open one direct connection.
type Grant struct {
	Token          string // a [Key]
	Callee, Caller string
	CallerKey      []byte
	Until          int64
}

// All yields every page of a list, and stops after an error.
func All[T any](ctx context.Context, list func(context.Context, string, int) ([]T, error), key func(T) string) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for after, more := "", true; more; {
			page, err := list(ctx, after, 256)
			if err != nil {
				var zero T
				yield(zero, err)
				return
			}
			for _, item := range page {
				if after = key(item); !yield(item, nil) {
					return
				}
			}
			more = len(page) > 0
		}
	}
}

// Key turns any texts into a short key that is safe in a text column.
func Key(parts ...string) string {
	buf := make([]byte, 0, 256)
	for _, part := range parts {
		buf = append(binary.AppendUvarint(buf, uint64(len(part))), part...)
	}
	sum := sha256.Sum256(buf)
	return base64.RawURLEncoding.EncodeToString(sum[:18])
}
