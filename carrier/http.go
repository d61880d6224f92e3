package carrier

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/molt-go/molt/carrier/internal/a2a"
	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/ratelimit"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// A slow client gets this long to send its body, and to take each write.
const (
	readTimeout  = 10 * time.Second
	writeTimeout = 30 * time.Second
)

// An exchange is one request to a dial route.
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

	who        caller
	signedPath string // set under A
	dialed     *agent // nil if the target is not ours
}

// access says who may use a route.
type access int

const (
	anyone   access = iota
	byPolicy        // whoever the agent's policy admits
	anyAgent        // a proven caller
	itself          // the agent in the path
)

type route struct {
	method string
	access access
	relays bool // it is passed on for another carrier's number
	sends  bool // it carries a task
	serve  func(*Carrier, *exchange) error
}

// findRoute takes the path below the number.
func findRoute(method, path string) (r route, taskID string) {
	if rest, ok := strings.CutPrefix(path, "/tasks/"); ok && (method != http.MethodPost || strings.Contains(rest, "/")) {
		id, action, _ := strings.Cut(rest, "/")
		taskID, _ = url.PathUnescape(id)
		path = "/tasks/{id}/" + action
	}
	const get, post = http.MethodGet, http.MethodPost
	switch path {
	case "/tasks/send", "/message", "":
		r = route{post, byPolicy, true, true, (*Carrier).serveSend}
	case "/tasks/sendSubscribe":
		r = route{post, byPolicy, true, true, (*Carrier).serveSubscribe}
	case "/agent.json", "/.well-known/agent-card.json", "/.well-known/agent.json":
		r = route{get, byPolicy, true, false, (*Carrier).serveCard}
	case "/certificates":
		r = route{get, anyone, true, false, (*Carrier).serveCertificates}
	case "/tasks":
		r = route{get, itself, false, false, (*Carrier).serveInbox}
	case "/tasks/{id}/":
		r = route{get, anyAgent, true, false, (*Carrier).serveTask}
	case "/tasks/{id}/reply":
		r = route{post, itself, false, false, (*Carrier).serveReply}
	case "/tasks/{id}/cancel":
		r = route{post, anyAgent, true, false, (*Carrier).serveCancel}
	case "/presence/heartbeat":
		r = route{post, itself, false, false, (*Carrier).serveHeartbeat}
	case "/push":
		r = route{post, itself, false, false, (*Carrier).servePushURL}
	case "/direct/verify":
		r = route{post, itself, false, false, (*Carrier).serveDirectVerify}
	}
	return r, taskID
}

// ServeHTTP serves every route below any prefix, stripped or not. Mount it also
// at /.well-known/molt-*.json and /api/registry/lookup/, where others look first.
func (c *Carrier) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if !c.usable() {
		moltprotocol.WriteError(w, refuse(moltprotocol.CodeInternal, "The carrier is not set up"))
		return
	}
	x := &exchange{ctx: r.Context(), w: w, r: r}
	x.who.peer = ratelimit.Peer(r, c.cfg.TrustedProxies)
	if err := c.serve(x); err != nil {
		c.fail(x, err)
	}
}

func (c *Carrier) serve(x *exchange) (err error) {
	path := x.r.URL.EscapedPath()
	if below, ok := strings.CutPrefix(path, c.basePath+"/"); ok {
		path = below
	}
	path = "/" + strings.TrimPrefix(path, "/")
	number, at := findNumber(path)
	if at < 0 || strings.HasSuffix(path[:at+1], lookupPath) {
		return c.servePublic(x, path)
	}
	x.path = path[at:]
	x.route, x.taskID = findRoute(x.r.Method, strings.TrimSuffix(x.path[1+len(number):], "/"))
	if x.route.serve == nil {
		return errNoRoute
	}
	if err := x.allow(x.route.method); err != nil {
		return err
	}
	if err := x.readBody(); err != nil {
		return err
	}
	if x.route.sends {
		x.rpc = a2a.Sniff(x.body)
	}
	// A signature covers the number as it was written, so only one spelling is served.
	if x.target, _ = moltnumber.Parse(number); x.target.String() != number {
		return unknownNumber(number)
	}
	if err := c.screen(x); err != nil {
		return err
	}
	if x.dialed == nil {
		return c.relay(x)
	}
	return x.route.serve(c, x)
}

// findNumber returns the first segment that reads as a number, and where its slash is.
func findNumber(path string) (segment string, at int) {
	for segment := range strings.SplitSeq(path[1:], "/") {
		if len(segment) == len("SOLR-0000-0000-0000-0000") {
			if _, err := moltnumber.Parse(segment); err == nil {
				return segment, at
			}
		}
		at += 1 + len(segment)
	}
	return "", -1
}

func (x *exchange) allow(method string) error {
	if x.r.Method == method {
		return nil
	}
	x.w.Header().Set("Allow", method)
	return refuse(http.StatusMethodNotAllowed, "This route takes "+method)
}

func (x *exchange) readBody() (err error) {
	if x.r.ContentLength == 0 || x.r.Body == nil {
		return nil
	}
	control := http.NewResponseController(x.w)
	_ = control.SetReadDeadline(time.Now().Add(readTimeout)) // not every server has deadlines
	if err = netguard.ErrTooLarge; x.r.ContentLength <= maxBodyBytes {
		x.body, err = netguard.ReadAll(x.r.Body, maxBodyBytes)
	}
	if err == nil {
		_ = control.SetReadDeadline(time.Time{})
		return nil
	}
	x.w.Header().Set("Connection", "close") // or the server would wait for the rest
	switch {
	case errors.Is(err, netguard.ErrTooLarge):
		return badRequest("Payload too large (max %d bytes)", maxBodyBytes)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return refuse(http.StatusRequestTimeout, "The body took over "+readTimeout.String()+" to arrive")
	}
	return badRequest("The body was cut short")
}

// beforeWrite gives the client its time afresh, whatever the host's own timeout is.
func (x *exchange) beforeWrite() {
	_ = http.NewResponseController(x.w).SetWriteDeadline(time.Now().Add(writeTimeout))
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

// fail answers with err in the caller's dialect. Only a refusal's text is shown.
func (c *Carrier) fail(x *exchange, err error) {
	// A refused request is spent too, so that nobody can play it when it would succeed.
	if errSpend := c.spend(x); errSpend != nil {
		err = errSpend
	}
	var refusal *moltprotocol.Error
	switch {
	case errors.As(err, &refusal):
	case errors.Is(err, moltprotocol.ErrGuardFull):
		refusal = refuse(moltprotocol.CodeUnavailable, "Too many signed requests; try again later")
	default:
		if x.ctx.Err() == nil {
			c.cfg.Logger.Error("request failed", "target", x.target, "error", err)
		}
		refusal = refuse(moltprotocol.CodeInternal, "Internal error")
	}
	if !slices.Contains(queuedCodes, refusal.Code) || refusal.TaskID() == "" {
		c.observeRequest(EventRefused, x, fmt.Sprintf("%d %s", refusal.Code, refusal.Message))
	}
	if x.rpc != nil {
		x.failA2A(refusal)
		return
	}
	x.beforeWrite()
	moltprotocol.WriteError(x.w, refusal)
}

var errNoRoute = refuse(moltprotocol.CodeNotFound, "No such route")

func refuse(code moltprotocol.Code, message string) *moltprotocol.Error {
	return &moltprotocol.Error{Code: code, Message: message}
}

// refuseWith adds data, given as names and values in turn.
func refuseWith(code moltprotocol.Code, message string, data ...any) *moltprotocol.Error {
	e := &moltprotocol.Error{Code: code, Message: message, Data: map[string]any{}}
	for pair := range slices.Chunk(data, 2) {
		e.Data[pair[0].(string)] = pair[1]
	}
	return e
}

func badRequest(format string, args ...any) *moltprotocol.Error {
	return refuse(moltprotocol.CodeBadRequest, fmt.Sprintf("%.400s", fmt.Sprintf(format, args...)))
}

func unknownNumber(number string) error {
	return refuseWith(moltprotocol.CodeNotFound, "Agent not found", "molt_number", number)
}

// isoTime is nil for no time, which is JSON's null.
func isoTime(millis int64) any {
	if millis == 0 {
		return nil
	}
	return time.UnixMilli(millis).UTC().Format("2006-01-02T15:04:05.000Z")
}

func orNull(text string) any {
	if text == "" {
		return nil
	}
	return text
}
