package simulation

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"sync"
	"time"
)

var errLost = errors.New("the connection broke")

// A process is one life of a carrier's or an agent's replica, or of a caller.
type process struct {
	net     *network
	ctx     context.Context // ends when it crashes
	crash   context.CancelFunc
	handler http.Handler
}

func (p *process) alive() bool { return p.ctx.Err() == nil }

func (p *process) client() *http.Client { return &http.Client{Transport: p} }

// A network hands each request to one of the live processes behind its host.
type network struct {
	ctx context.Context
	// watch sees each request that arrives, and returns what is told of its end.
	watch func(r *http.Request, body []byte) func(status int, answer []byte)
	// fault is told of each lost message.
	fault func()

	mu    sync.Mutex
	rand  *rand.Rand
	loss  float64
	hosts map[string][]*process
}

func (n *network) newProcess() *process {
	p := &process{net: n}
	p.ctx, p.crash = context.WithCancel(n.ctx)
	return p
}

func (n *network) serve(host string, p *process, handler http.Handler) {
	n.mu.Lock()
	defer n.mu.Unlock()
	p.handler = handler
	n.hosts[host] = append(n.hosts[host], p)
}

func (n *network) setLoss(loss float64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.loss = loss
}

// A fate is what the network does to one request.
type fate struct {
	to                        *process
	delay                     time.Duration
	losesRequest, losesAnswer bool
	breaksAfter               time.Duration // zero for never
}

func (n *network) fateOf(host string) (f fate) {
	n.mu.Lock()
	defer n.mu.Unlock()
	var live []*process
	for _, p := range n.hosts[host] {
		if p.alive() {
			live = append(live, p)
		}
	}
	if len(live) > 0 {
		f.to = live[n.rand.IntN(len(live))]
	}
	f.delay = time.Duration(1 + n.rand.Int64N(int64(20*time.Millisecond)))
	f.losesRequest = n.rand.Float64() < n.loss
	f.losesAnswer = n.rand.Float64() < n.loss
	if n.rand.Float64() < n.loss {
		f.breaksAfter = time.Duration(1 + n.rand.Int64N(int64(4*time.Second)))
	}
	return f
}

// RoundTrip sends a request from the process.
func (p *process) RoundTrip(r *http.Request) (*http.Response, error) {
	var body []byte
	if r.Body != nil {
		body, _ = io.ReadAll(r.Body)
		_ = r.Body.Close()
	}
	f := p.net.fateOf(r.URL.Host)
	sleep(r.Context(), f.delay)
	switch {
	case r.Context().Err() != nil:
		return nil, r.Context().Err()
	case !p.alive(), f.to == nil, !f.to.alive():
		return nil, &net.OpError{Op: "dial", Err: errLost}
	case f.losesRequest:
		p.net.fault()
		return nil, errLost
	}

	// The connection ends with either process, when the client hangs up, or by fate.
	conn, hangUp := context.WithCancel(f.to.ctx)
	stopCrash, stopHangUp := context.AfterFunc(p.ctx, hangUp), context.AfterFunc(r.Context(), hangUp)
	w := &response{conn: conn, header: http.Header{}, changed: make(chan struct{}, 1)}
	if f.breaksAfter > 0 {
		time.AfterFunc(f.breaksAfter, func() {
			if conn.Err() == nil {
				p.net.fault()
				hangUp()
			}
		})
	}
	in := r.Clone(conn)
	in.RemoteAddr, in.RequestURI, in.Body = "192.0.2.1:1", r.URL.RequestURI(), io.NopCloser(bytes.NewReader(body))
	ended := p.net.watch(in, body)
	go func() {
		f.to.handler.ServeHTTP(w, in)
		status, answer := w.end()
		if f.to.alive() {
			ended(status, answer)
		}
	}()
	w.close = func() {
		stopCrash()
		stopHangUp()
		hangUp()
	}
	resp, err := w.await()
	if err == nil && f.losesAnswer {
		p.net.fault()
		err = errLost
	}
	if err != nil {
		w.close()
		return nil, errors.Join(err, r.Context().Err())
	}
	return resp, nil
}

// A response is both ends of a connection's answer. As on a real server, nothing
// arrives before it is flushed.
type response struct {
	conn    context.Context
	close   func()
	header  http.Header
	changed chan struct{}

	mu            sync.Mutex
	status        int
	sent          http.Header
	body          []byte
	read, flushed int
	started, over bool
}

func (w *response) Header() http.Header { return w.header }

func (w *response) WriteHeader(status int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.status == 0 {
		w.status, w.sent = status, w.header.Clone()
	}
}

func (w *response) Write(p []byte) (int, error) {
	if w.conn.Err() != nil {
		return 0, errLost
	}
	w.WriteHeader(http.StatusOK)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.body = append(w.body, p...)
	return len(p), nil
}

func (w *response) FlushError() error { return w.flush(false) }

func (w *response) flush(over bool) error {
	w.WriteHeader(http.StatusOK)
	if w.conn.Err() != nil {
		return errLost
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.started, w.flushed, w.over = true, len(w.body), over
	select {
	case w.changed <- struct{}{}:
	default:
	}
	return nil
}

func (w *response) end() (status int, body []byte) {
	_ = w.flush(true)
	return w.status, w.body
}

// until waits for a condition, which it checks under the lock, unless the connection ends first.
func (w *response) until(ready func() bool) error {
	for {
		w.mu.Lock()
		ok := ready()
		w.mu.Unlock()
		if ok {
			return nil
		}
		select {
		case <-w.changed:
		case <-w.conn.Done():
			return errLost
		}
	}
}

func (w *response) await() (*http.Response, error) {
	if err := w.until(func() bool { return w.started }); err != nil {
		return nil, err
	}
	return &http.Response{StatusCode: w.status, Header: w.sent, Body: responseBody{w}, ContentLength: -1}, nil
}

type responseBody struct{ *response }

func (b responseBody) Read(p []byte) (n int, err error) {
	err = b.until(func() bool {
		n = copy(p, b.body[b.read:b.flushed])
		b.read += n
		return n > 0 || b.over
	})
	if err == nil && n == 0 {
		return 0, io.EOF
	}
	return n, err
}

func (b responseBody) Close() error {
	b.close()
	return nil
}

// sleep reports whether the time passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
		return false
	case <-timer.C:
		return true
	}
}
