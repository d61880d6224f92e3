package carrier

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/internal/ratelimit"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	eventStream = "text/event-stream"

	streamLasts    = 5 * time.Minute
	streamPoll     = time.Second // for changes made by other replicas
	keepAliveEvery = 15 * time.Second
	keepAliveFrame = ": heartbeat\n\n"

	maxStreams          = 4096
	maxStreamsPerCaller = 64
)

// watchers are the open streams of this replica.
type watchers struct {
	mu       sync.Mutex
	byTask   map[string]map[*stream]bool
	byCaller map[string]int
	total    int
}

func (ws *watchers) notify(taskID string) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for s := range ws.byTask[taskID] {
		s.poke()
	}
}

func (ws *watchers) notifyAll() {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for _, streams := range ws.byTask {
		for s := range streams {
			s.poke()
		}
	}
}

// A stream is an answer in server-sent events.
type stream struct {
	c       *Carrier
	x       *exchange
	caller  string
	taskID  string
	changed chan struct{}
	err     error // the first write that failed
}

// reserveStream comes before the task is taken, so that a refusal loses nothing.
func (c *Carrier) reserveStream(x *exchange) (*stream, error) {
	s := &stream{c: c, x: x, caller: x.who.party(), changed: make(chan struct{}, 1)}
	if s.caller == "" {
		s.caller = ratelimit.AddrKey(x.who.peer)
	}
	ws := &c.watchers
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if ws.total >= maxStreams || !c.cfg.NoRateLimit && ws.byCaller[s.caller] >= maxStreamsPerCaller {
		return nil, x.tryLater("too_many_streams", "Too many streams are open")
	}
	if ws.byTask == nil {
		ws.byTask, ws.byCaller = map[string]map[*stream]bool{}, map[string]int{}
	}
	ws.total++
	ws.byCaller[s.caller]++
	return s, nil
}

func (s *stream) release() {
	ws := &s.c.watchers
	ws.mu.Lock()
	defer ws.mu.Unlock()
	ws.total--
	if ws.byCaller[s.caller]--; ws.byCaller[s.caller] == 0 {
		delete(ws.byCaller, s.caller)
	}
	if delete(ws.byTask[s.taskID], s); len(ws.byTask[s.taskID]) == 0 {
		delete(ws.byTask, s.taskID)
	}
}

func (s *stream) poke() {
	select {
	case s.changed <- struct{}{}:
	default:
	}
}

func (s *stream) register(taskID string) {
	ws := &s.c.watchers
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if s.taskID = taskID; ws.byTask[taskID] == nil {
		ws.byTask[taskID] = map[*stream]bool{}
	}
	ws.byTask[taskID][s] = true
}

// open starts the answer. From here on, no error can be reported.
func (s *stream) open(taskID string) {
	s.register(taskID)
	s.poke() // for a change since the task was read
	s.x.beginStream()
	s.send("retry: 2000\n\n")
}

func (x *exchange) beginStream() {
	h := x.w.Header()
	h.Set("Content-Type", eventStream)
	h.Set("Cache-Control", "no-store")
	h.Set("X-Accel-Buffering", "no")
}

// Write sends p at once. Behind a writer that cannot flush, it arrives at the end.
func (s *stream) Write(p []byte) (n int, err error) {
	s.x.beforeWrite()
	if n, err = s.x.w.Write(p); err == nil {
		control := http.NewResponseController(s.x.w)
		_ = control.Flush()
		_ = control.SetWriteDeadline(time.Time{}) // HTTP/2 would reset a stream that is merely quiet
	}
	return n, err
}

func (s *stream) send(format string, args ...any) {
	if s.err == nil {
		_, s.err = fmt.Fprintf(s, format, args...)
	}
}

// data sends one frame. Encoded JSON has no line break, so content cannot end it early.
func (s *stream) data(fields string, v any) {
	line, err := strictjson.Marshal(v)
	if err != nil {
		s.err = err
	}
	s.send("%sdata: %s\n\n", fields, line)
}

// settle keeps the stream alive while the webhook rings, and reports whether it can go on.
func (s *stream) settle(r *receipt) bool {
	var wg sync.WaitGroup
	defer wg.Wait()
	done := make(chan struct{})
	defer close(done)
	wg.Go(func() {
		for {
			select {
			case <-done:
				return
			case <-time.After(keepAliveEvery):
				s.send(keepAliveFrame)
			}
		}
	})
	err := s.c.settle(s.x, r)
	s.broken(err)
	return err == nil
}

// watch shows each state of a task until show returns true or the stream has
// lasted long enough. It returns the last state, or nil if the stream broke.
func (s *stream) watch(t *store.Task, show func(*store.Task) (over bool)) *store.Task {
	ctx, cancel := context.WithTimeout(s.x.ctx, streamLasts)
	defer cancel()
	poll, keepAlive := time.NewTicker(streamPoll), time.NewTicker(keepAliveEvery)
	defer poll.Stop()
	defer keepAlive.Stop()
	for !show(t) && s.err == nil && !s.c.stopped.Load() {
		select {
		case <-ctx.Done():
			return t
		case <-keepAlive.C:
			s.send(keepAliveFrame)
		case <-poll.C:
		case <-s.changed:
		}
		next, err := s.c.store.Task(s.x.ctx, t.ID)
		if err != nil {
			s.broken(err)
			return nil
		}
		t = next
	}
	return t
}

func (s *stream) broken(err error) {
	if s.x.ctx.Err() == nil {
		s.c.logStore(err)
	}
}

// callersTurn reports whether nothing more will come until the caller speaks.
func callersTurn(t *store.Task) bool {
	return t.State != moltprotocol.StateSubmitted && (t.State != moltprotocol.StateWorking || isCall(t))
}

func (s *stream) event(kind string, sequence int, payload any) {
	fields := "event: " + kind + "\n"
	if sequence > 0 {
		fields = "id: " + strconv.Itoa(sequence) + "\n" + fields
	}
	s.data(fields, map[string]any{
		"eventId": s.c.newID(), "taskId": s.taskID, "type": kind, "payload": payload,
		"sequenceNumber": sequence, "timestamp": isoTime(s.c.now()),
	})
}

func (s *stream) created(t *store.Task) {
	s.open(t.ID)
	s.event("task.created", 0, struct {
		Status    moltprotocol.State `json:"status"`
		SessionID string             `json:"sessionId,omitempty"`
	}{t.State, t.SessionID})
}

// messages sends the answers that lie past the position that from gives, and ends the stream.
func (s *stream) messages(t *store.Task, from func(*store.Task) int) {
	sent := 0
	t = s.watch(t, func(t *store.Task) bool {
		for i := max(sent, from(t)); i < len(t.Messages); i++ {
			if m := &t.Messages[i]; m.Agent {
				sent = i + 1
				s.event("task.message", sent, struct {
					wireMessage
					Status   moltprotocol.State `json:"status"`
					Metadata json.RawMessage    `json:"metadata,omitempty"`
				}{wireMessage{role(m), m.Parts}, m.State, m.Metadata})
			}
		}
		return callersTurn(t)
	})
	if t != nil {
		s.data("event: task.closed\n", map[string]any{"status": t.State})
	}
}

func (c *Carrier) serveSubscribe(x *exchange) error {
	if x.rpc != nil {
		return c.serveA2A(x)
	}
	s, err := c.reserveStream(x)
	if err != nil {
		return err
	}
	defer s.release()
	r, err := c.take(x)
	if err != nil {
		return err
	}
	if r.task.Reason == reasonForwarding {
		return r.unanswered()
	}
	s.created(r.task)
	if !s.settle(r) {
		return nil
	}
	if t := r.task; !t.State.IsFinal() && t.AnswerTo(t.Turn(r.deliveryID)) == nil {
		s.event("task.status", 0, map[string]any{"status": t.State, "error": r.unanswered()})
	}
	s.messages(r.task, func(t *store.Task) int { return t.Turn(r.deliveryID) })
	return nil
}

func (c *Carrier) follow(x *exchange, t *store.Task) error {
	s, err := c.reserveStream(x)
	if err != nil {
		return err
	}
	defer s.release()
	after, _ := strconv.Atoi(x.r.Header.Get("Last-Event-ID")) // anything else starts from the beginning
	s.created(t)
	s.messages(t, func(*store.Task) int { return after })
	return nil
}
