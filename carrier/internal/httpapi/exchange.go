package httpapi

import (
	"context"
	"errors"
	"net/http"
	"os"
	"strconv"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/carrier/internal/routing"
	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	// A client gets readTimeout to send its body, and that again for each whole MiB that a body may have.
	readTimeout  = 10 * time.Second
	writeTimeout = 30 * time.Second
)

// An exchange is one request and its response. It never leaves this package.
type exchange struct {
	ctx    context.Context
	w      http.ResponseWriter
	r      *http.Request
	route  route
	path   string // from the number on
	target moltnumber.Number
	taskID string
	body   []byte

	rpc           *a2a.Request // set if the caller speaks A2A
	historyLength *int         // how many messages such a caller wants back

	who        routing.Caller
	signedPath string       // set under A
	dialed     *agent.Agent // nil if the target is not ours
	charged    []charge     // the rate limits to refund if the request turns out to be a replay
}

func (x *exchange) request() routing.Request {
	return routing.Request{Who: &x.who, Dialed: x.dialed, Bearer: x.rpc != nil}
}

// carriesTurn reports whether the request sends a turn, in whichever dialect.
func (x *exchange) carriesTurn() bool { return x.route.sends && (x.rpc == nil || x.rpc.Method.Sends()) }

func (x *exchange) allow(method string) error {
	if x.r.Method == method {
		return nil
	}
	x.w.Header().Set("Allow", method)
	return refusal.New(http.StatusMethodNotAllowed, "This route takes "+method)
}

func (x *exchange) readBody(limit int64) error {
	if x.r.ContentLength == 0 || x.r.Body == nil {
		return nil
	}
	timeout := readTimeout * time.Duration(1+limit>>20)
	control := http.NewResponseController(x.w)
	_ = control.SetReadDeadline(time.Now().Add(timeout)) // not every server has deadlines
	err := netguard.ErrTooLarge
	if x.r.ContentLength <= limit {
		x.body, err = netguard.ReadAll(x.r.Body, limit)
	}
	if err == nil {
		_ = control.SetReadDeadline(time.Time{})
		return nil
	}
	x.w.Header().Set("Connection", "close") // or the server would wait for the rest
	switch {
	case errors.Is(err, netguard.ErrTooLarge):
		return refusal.BadRequest("Payload too large (max %d bytes)", limit)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return refusal.New(http.StatusRequestTimeout, "The body took over "+timeout.String()+" to arrive")
	}
	return refusal.BadRequest("The body was cut short")
}

func invalidBody(err error) *moltprotocol.Error {
	return refusal.BadRequest("Invalid request body: %s", err)
}

// beforeWrite gives the client its time afresh, whatever the host's own timeout is.
func (x *exchange) beforeWrite() {
	_ = http.NewResponseController(x.w).SetWriteDeadline(time.Now().Add(writeTimeout))
}

// beforeWait lifts the host's own timeout, under which HTTP/2 would reset a response that is merely quiet.
func (x *exchange) beforeWait() {
	_ = http.NewResponseController(x.w).SetWriteDeadline(time.Time{})
}

func (x *exchange) answer(v any) error { return x.answerStatus(http.StatusOK, v) }

func (x *exchange) answerStatus(status int, v any) error {
	body, err := strictjson.Marshal(v)
	if err == nil {
		x.write(status, "application/json", body)
	}
	return err
}

func (x *exchange) write(status int, contentType string, body []byte) {
	h := x.w.Header()
	h.Set("Content-Type", contentType)
	h.Set("Content-Length", strconv.Itoa(len(body)))
	h.Set("X-Content-Type-Options", "nosniff")
	if h["Cache-Control"] == nil {
		h.Set("Cache-Control", "no-store")
	}
	x.beforeWrite()
	x.w.WriteHeader(status)
	_, _ = x.w.Write(body) // nobody is left to tell
}

// isoTime is nil for the zero time, which is JSON's null.
func isoTime(t time.Time) any {
	if t.IsZero() {
		return nil
	}
	return t.UTC().Format("2006-01-02T15:04:05.000Z")
}
