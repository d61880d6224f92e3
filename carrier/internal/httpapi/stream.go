package httpapi

import (
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/molt-go/molt/carrier/internal/feed"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/carrier/internal/routing"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/sse"
	"github.com/molt-go/molt/internal/strictjson"
)

const (
	// A stream closes once nobody has worked on its task for this long.
	streamIdles    = 5 * time.Minute
	keepAliveEvery = 15 * time.Second
	// Pieces go out for at most this long after another replica has withdrawn the subscriber's key.
	recheckKeyEvery = 250 * time.Millisecond
)

// A stream is a response in server-sent events, in either dialect.
type stream struct {
	s       *Server
	x       *exchange
	key     string    // of its slot
	unsent  bool      // something has been written since the last flush
	err     error     // the first write that failed
	checked time.Time // when the subscriber's key was last found to hold
	// aside is the wait for the request's own ring. The request stays open for it,
	// so that a server that shuts down waits for the ring too.
	aside sync.WaitGroup
}

// reserveStream comes before the task is taken, so that a refusal loses nothing.
func (s *Server) reserveStream(x *exchange) (*stream, error) {
	st := &stream{s: s, x: x, key: x.callerKey(), checked: time.Now()}
	if !s.streams.take(st.key) {
		return nil, refusal.TryLater("too_many_streams", "Too many streams are open")
	}
	return st, nil
}

func (st *stream) close() {
	st.flush()
	st.s.streams.free(st.key)
	st.aside.Wait()
}

// open starts the response. From here on, no error can be reported.
func (st *stream) open() {
	st.x.beginStream()
	st.send("retry: 2000\n\n")
}

func (x *exchange) beginStream() {
	h := x.w.Header()
	h.Set("Content-Type", sse.MediaType)
	h.Set("Cache-Control", "no-store")
	h.Set("X-Accel-Buffering", "no")
}

func (st *stream) send(format string, args ...any) {
	if st.err != nil {
		return
	}
	st.x.beforeWrite()
	st.unsent = true
	_, st.err = fmt.Fprintf(st.x.w, format, args...)
}

// data sends one frame. Encoded JSON has no line break, so content cannot end it early.
func (st *stream) data(fields string, v any) {
	line, err := strictjson.Marshal(v)
	if err != nil {
		st.err = err
	}
	st.send("%sdata: %s\n\n", fields, line)
}

// flush sends what has been written. Behind a writer that cannot flush, it arrives at the end.
func (st *stream) flush() {
	if st.unsent && st.err == nil {
		st.unsent = false
		_ = http.NewResponseController(st.x.w).Flush() // a broken connection fails the next write
		st.x.beforeWait()
	}
}

// A follower says what a stream shows of a task.
type follower struct {
	// receipt is set if the request has sent a turn, whose ring may still be under way.
	receipt *routing.Receipt
	cursor  cursor
	// show is called for each answer and piece, in order.
	show func(*task.Task, item)
	// changed, unless it is nil, is called after those whenever the task may have changed.
	changed func(*task.Task)
	// queued, unless it is nil, is called if the receipt's turn turns out to have to wait.
	queued func(*routing.Receipt)
}

// follow shows a task's answers and pieces as they come, until it is the caller's
// turn, the task has been idle for too long or the carrier stops. It returns the
// task as it then stands, or nil if the stream must end without another word.
func (st *stream) follow(t *task.Task, f follower) *task.Task {
	router, ctx := st.s.Router, st.x.ctx
	f.cursor.startAt(f.receipt)
	st.flush()
	watch := router.Feeds.Watch(ctx, t, true)
	defer watch.Close()
	settling := st.settleAside(f.receipt)
	keepAlive, idle := time.NewTicker(keepAliveEvery), time.NewTimer(streamIdles)
	defer keepAlive.Stop()
	defer idle.Stop()

	for last := false; ; {
		view := watch.View()
		if view.Task == nil {
			return nil
		}
		items := f.cursor.advance(view)
		trustFor := recheckKeyEvery
		if hasAnswer(items) {
			trustFor = 0
		}
		if !st.keyHeldWithin(trustFor) {
			return nil
		}
		for _, item := range items {
			f.show(view.Task, item)
		}
		if f.changed != nil {
			f.changed(view.Task)
		}
		if view.Task.Phase.Leased() || len(items) > 0 {
			idle.Reset(streamIdles)
		}
		if view.Task.CallersTurn() || last {
			return view.Task
		}
		st.flush()
		if st.err != nil {
			return nil
		}

		// A ring that its caller waits for is seen through, even while the carrier stops.
		var stopped <-chan struct{}
		if settling.done == nil {
			stopped = router.Stopped()
		}
		select {
		case <-ctx.Done():
			return nil
		case <-watch.Changed:
		case <-keepAlive.C:
			st.send(": heartbeat\n\n")
		case <-idle.C:
			last = true
		case <-stopped:
			last = true
		case <-settling.done:
			settling.done = nil
			if settling.err != nil {
				st.s.logFailure(st.x, settling.err)
			} else if f.queued != nil && settling.receipt.Queued() != nil && !isStreaming(watch.View()) {
				f.queued(settling.receipt)
			}
		}
	}
}

func isStreaming(v feed.View) bool {
	return v.Task != nil && v.Task.Phase.Leased() && v.Attempt == v.Task.LastAttempt().Number
}

// keyHeldWithin checks the subscriber's key again, unless it has done so within the given time.
func (st *stream) keyHeldWithin(age time.Duration) bool {
	if time.Since(st.checked) < age {
		return true
	}
	st.checked = time.Now()
	err := st.s.stillProven(st.x)
	if err != nil && st.x.ctx.Err() == nil {
		st.s.Router.Logger.Info("a stream was ended", "target", st.x.target, "error", err)
	}
	return err == nil
}

// A settling is a wait for a receipt's ring that runs beside a stream.
type settling struct {
	done    chan struct{} // nil if there is nothing to wait for any more
	receipt *routing.Receipt
	err     error
}

func (st *stream) settleAside(receipt *routing.Receipt) *settling {
	s := new(settling)
	if receipt != nil {
		done := make(chan struct{})
		s.done = done
		st.aside.Go(func() {
			defer close(done)
			s.receipt, s.err = st.s.Router.Settle(st.x.ctx, receipt)
		})
	}
	return s
}
