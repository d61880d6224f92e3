package dispatch

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/carrier/internal/task"
)

// ErrStreamTooLong means that an attempt has written more pieces than the carrier keeps.
var ErrStreamTooLong = errors.New("the stream is too long")

// AddPieces stores the pieces that a lease's holder numbers from a given index,
// and keeps its lease alive. It returns the index that the next piece must have.
func (d *Dispatcher) AddPieces(ctx context.Context, t *task.Task, lease string, from int, pieces []task.Piece) (next int, _ *task.Task, err error) {
	if !t.HeldBy(lease) || t.Phase.Waits() || t.Until.Sub(d.Clock()) < DefaultLease/2 {
		t, err = d.Apply(ctx, d.Store.Write, t, task.Extended{Lease: lease, For: DefaultLease, Claim: true})
		if err != nil {
			return 0, t, err
		}
	}
	run, err := d.Store.LastPieces(ctx, t.ID, t.LastAttempt().Number)
	if err != nil {
		return 0, t, err
	}
	next = run.Index + len(run.List)
	if from > next || from+len(pieces) <= next {
		return next, t, nil
	}
	run.Index, run.List = next, pieces[next-from:]
	for _, piece := range run.List {
		run.Bytes += len(piece.Parts)
	}
	if run.Bytes > d.Limit.Stream() {
		return 0, t, ErrStreamTooLong
	}
	return next + len(run.List), t, d.storePieces(ctx, run)
}

func (d *Dispatcher) storePieces(ctx context.Context, run store.Pieces) error {
	run.Stored = d.Clock()
	if err := d.Store.AddPieces(ctx, run); err != nil {
		return err
	}
	d.Feeds.PublishPieces(run)
	return nil
}

// pieceGap is the least time between two writes of one stream. What comes meanwhile goes into one row.
const pieceGap = 25 * time.Millisecond

// A pieceWriter stores a ring's pieces behind the reader's back, so that reading
// the webhook never waits for the store.
type pieceWriter struct {
	d       *Dispatcher
	added   chan struct{}
	closing chan struct{}
	closed  chan struct{}

	// writing is the run that flush has yet to store. A write that fails may have
	// landed all the same, so the very same run goes again.
	writing store.Pieces

	mu      sync.Mutex
	pending store.Pieces
	full    bool // once one piece is left out, so are all after it
}

func (d *Dispatcher) newPieceWriter(ctx context.Context, t *task.Task) *pieceWriter {
	w := &pieceWriter{d: d, added: make(chan struct{}, 1), closing: make(chan struct{}), closed: make(chan struct{})}
	w.pending.Position = store.Position{Task: t.ID, Attempt: t.LastAttempt().Number}
	go w.run(context.WithoutCancel(ctx))
	return w
}

// add leaves a piece out if the stream has grown too long. Subscribers then miss
// the rest until the answer comes, which has a limit of its own.
func (w *pieceWriter) add(piece task.Piece) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.full = w.full || w.pending.Bytes+len(piece.Parts) > w.d.Limit.Stream()
	if w.full {
		return
	}
	w.pending.List = append(w.pending.List, piece)
	w.pending.Bytes += len(piece.Parts)
	select {
	case w.added <- struct{}{}:
	default:
	}
}

// close returns once the last pieces are stored, or have failed to be.
func (w *pieceWriter) close() {
	close(w.closing)
	<-w.closed
}

func (w *pieceWriter) run(ctx context.Context) {
	defer close(w.closed)
	for {
		select {
		case <-w.added:
		case <-w.closing:
			w.flush(ctx)
			return
		}
		start := time.Now()
		for !w.flush(ctx) && sleep(w.closing, time.Second) {
			start = time.Now()
		}
		sleep(w.closing, pieceGap-time.Since(start))
	}
}

// flush reports whether it stored all that had been added.
func (w *pieceWriter) flush(ctx context.Context) bool {
	if !w.write(ctx) {
		return false
	}
	w.mu.Lock()
	w.writing = w.pending
	w.pending.Index += len(w.pending.List)
	w.pending.List = nil
	w.mu.Unlock()
	return w.write(ctx)
}

func (w *pieceWriter) write(ctx context.Context) bool {
	if len(w.writing.List) == 0 {
		return true
	}
	if err := w.d.storePieces(ctx, w.writing); err != nil {
		w.d.logStore(ctx, err)
		return false
	}
	w.writing = store.Pieces{}
	return true
}
