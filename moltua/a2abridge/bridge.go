// Package a2abridge gives an A2A server a MoltNumber, with no change to the server.
//
// Make a [Bridge] with [New], give its Handle method to [moltua.NewAgent], and run
// both. The bridge speaks the JSON-RPC of A2A 1.0 or 0.3, as the server's card says.
//
// # Who is calling
//
// Each message's metadata has "molt.attestation", which is A, B or C, and under A
// "molt.caller", the proven number. Each request about a task has the same in the
// headers Molt-Attestation and Molt-Caller. The bridge removes every "molt." key
// that the caller wrote there; a part's metadata stays the caller's word.
// Whoever reaches the server directly can write all of these, so let only the
// bridge reach it, or demand a secret in [Config.Header].
//
// # Each turn once
//
// A turn waits in the carrier's inbox for as long as it is certain that the server
// has not taken it. After that it is never sent again: the bridge follows the
// server's task, and fails the turn if it never learned the task's id.
//
// It is certain when the card cannot be read or the connection is refused. It is also
// certain when a send gets 401, 404, 405, 429 or a redirect, or gets 408 or 503 within
// 3 seconds. A restart can repeat a turn that came by a direct connection, or by webhook
// from the reference carrier, since such a turn has no delivery id.
package a2abridge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

// Config holds the settings of a [Bridge].
type Config struct {
	// URL is the server's base URL, below which its card lies, or that of the card
	// itself if it ends in ".json". It is required.
	URL string
	// Endpoint is the URL for JSON-RPC. Empty means the path that the card names,
	// on the host of URL: a card cannot send the bridge to another host.
	Endpoint string
	// Header goes with every request, and may hold the server's credentials.
	Header http.Header

	// StateDir is a folder for the ids of the server's tasks, which replicas may
	// share. Empty keeps the latest 50,000 in memory, so that a restart repeats
	// the turns that were under way.
	StateDir string
	// Timeout ends a turn as failed, and cancels it at the server. Zero means an hour.
	Timeout time.Duration
	// MaxAnswerBytes bounds one response or event of the server, and all the
	// artifacts of a task together. Zero means 16 MiB.
	MaxAnswerBytes int

	// HTTPClient reaches the server, and follows no redirect here. Nil means [http.DefaultClient].
	HTTPClient *http.Client
	// Logger is told of the server's faults, but never a message. Nil logs nothing.
	Logger *slog.Logger
}

// A Bridge passes an agent's tasks to one A2A server. It is safe for concurrent use.
type Bridge struct {
	server  *server
	records records
	watches watches
	timeout time.Duration
	logger  *slog.Logger

	running sync.Map // the keys of the tasks that have a turn under way
}

// New checks c and returns a bridge. The server need not be up.
func New(c Config) (*Bridge, error) {
	if c.Timeout < 0 || c.MaxAnswerBytes < 0 {
		return nil, errors.New("a2abridge: Config.Timeout and Config.MaxAnswerBytes cannot be negative")
	}
	server, err := newServer(c)
	if err != nil {
		return nil, fmt.Errorf("a2abridge: %w", err)
	}
	var kept records = new(memoryRecords)
	if c.StateDir != "" {
		if kept, err = openFolder(c.StateDir); err != nil {
			return nil, fmt.Errorf("a2abridge: the state folder: %w", err)
		}
	}
	return &Bridge{
		server:  server,
		records: kept,
		timeout: cmp.Or(c.Timeout, time.Hour),
		logger:  cmp.Or(c.Logger, slog.New(slog.DiscardHandler)),
	}, nil
}

// Handle is a [moltua.Handler]. It sends the turn to the server, passes on
// progress and pieces, and returns the server's answer or question.
func (b *Bridge) Handle(ctx context.Context, d moltua.Delivery, task moltprotocol.Task) (moltprotocol.Answer, error) {
	t := newTurn(b, d, task)
	if _, busy := b.running.LoadOrStore(t.key, true); busy {
		return moltprotocol.Answer{}, moltua.RetryAfter(time.Second, "an earlier turn is under way")
	}
	defer b.running.Delete(t.key)

	ctx, cancel := context.WithTimeoutCause(ctx, b.timeout, &failure{text: fmt.Sprintf("The agent did not answer within %v.", b.timeout)})
	defer cancel()
	answer, err := t.run(ctx)
	if err == nil {
		return answer, nil
	}

	var down *outage
	var failed *failure
	switch {
	case errors.Is(err, moltua.ErrCanceled):
		t.cancel(ctx)
	case errors.As(err, &down):
		b.logger.WarnContext(ctx, "the A2A server is unavailable, so the task waits", "task", d.TaskID, "error", err)
		err = moltua.RetryAfter(down.pause(), "the A2A server is unavailable")
	case errors.As(err, &failed):
		b.logger.ErrorContext(ctx, "a task failed at the A2A server", "task", d.TaskID, "error", err)
		t.cancel(ctx)
		return failed.answer(), nil
	}
	return moltprotocol.Answer{}, err
}
