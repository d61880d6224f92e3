package registry

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/molt-go/molt/internal/ratelimit"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/registry/internal/store"
)

const (
	apiKeyHeader   = "X-API-Key"
	adminKeyHeader = "X-Admin-Key"

	maxIDBytes   = 512
	maxNameBytes = 128

	defaultPageSize = 100
	maxPageSize     = 500
)

// A call is one request, with its body read and its keys checked.
type call struct {
	ctx     context.Context
	request *http.Request
	query   url.Values
	body    []byte
	now     store.Time

	agent    string // the DID whose API key was sent
	proven   bool   // whether its holder has shown the private key
	operator bool
	reporter bool

	status int // of the answer, if a handler wants another than 200
}

// serve returns the handler of a route.
func (r *Registry) serve(route route) http.HandlerFunc {
	limiter := r.reads
	if route.method != http.MethodGet || route.costly {
		limiter = r.writes
	}
	parameters := route.parameters()
	return func(w http.ResponseWriter, request *http.Request) {
		c := &call{ctx: request.Context(), request: request, now: r.now()}
		if limiter != nil && !isInProcess(c.ctx) {
			peer := ratelimit.AddrKey(ratelimit.Peer(request, r.config.TrustedProxies))
			if wait, _ := limiter.Take(peer, c.now.Time); wait > 0 {
				w.Header().Set("Retry-After", strconv.Itoa(ratelimit.Seconds(wait)))
				r.fail(w, request, rateLimited.errorf("too many requests from this address"))
				return
			}
		}
		var answer any
		err := c.readURL(parameters)
		// The body comes first, or a slow one would outlast a nonce or an API key.
		if err == nil && route.method == http.MethodPost {
			err = c.readBody(w, r.config.MaxBodyBytes)
			c.now = r.now()
		}
		if err == nil {
			err = r.admit(c, route.access)
		}
		if err == nil {
			answer, err = route.handle(r, c)
		}
		if err == nil {
			err = writeJSON(w, cmp.Or(c.status, http.StatusOK), answer)
		}
		if err != nil {
			r.fail(w, request, err)
		}
	}
}

func (r *Registry) fail(w http.ResponseWriter, request *http.Request, err error) {
	answer := refusal(err)
	if answer == nil {
		if request.Context().Err() == nil {
			r.config.Logger.ErrorContext(request.Context(), "request failed", "route", request.Pattern, "error", err)
		}
		answer = refusal(unavailable.errorf("the registry could not finish the request; try again"))
	}
	_ = writeJSON(w, answer.Status, answer)
}

// writeJSON fails only before it has written anything.
func writeJSON(w http.ResponseWriter, status int, answer any) error {
	body, ready := answer.(json.RawMessage)
	if !ready {
		var b bytes.Buffer
		encoder := json.NewEncoder(&b)
		encoder.SetEscapeHTML(false)
		if err := encoder.Encode(answer); err != nil {
			return ownFault{err}
		}
		body = b.Bytes()
	}
	header := w.Header()
	header["Content-Type"] = []string{"application/json"}
	header["X-Content-Type-Options"] = []string{"nosniff"}
	header["Cache-Control"] = []string{"no-store"} // a cache on the way would hold back a revocation
	w.WriteHeader(status)
	_, _ = w.Write(body)
	return nil
}

func (c *call) readURL(parameters []string) (err error) {
	for _, name := range parameters {
		if err := checkText(name, c.request.PathValue(name), maxIDBytes); err != nil {
			return err
		}
	}
	if c.request.URL.RawQuery == "" {
		return nil
	}
	if c.query, err = url.ParseQuery(c.request.URL.RawQuery); err != nil {
		return malformed.errorf("the query cannot be read")
	}
	for name, values := range c.query {
		if len(values) > 1 {
			return malformed.errorf("the query has %.64q twice", name)
		}
		if err := checkText("a value in the query", values[0], maxIDBytes); err != nil {
			return err
		}
	}
	return nil
}

func (c *call) readBody(w http.ResponseWriter, limit int64) (err error) {
	if c.request.ContentLength <= limit && c.request.Body != nil {
		c.body, err = io.ReadAll(http.MaxBytesReader(w, c.request.Body, limit))
	}
	switch {
	case c.request.ContentLength > limit || errors.As(err, new(*http.MaxBytesError)):
		return tooLarge.errorf("the body is over %d bytes", limit)
	case err != nil:
		return malformed.errorf("the body ended early or came too slowly")
	}
	return nil
}

func (c *call) path(name string) string { return c.request.PathValue(name) }

func (c *call) decode(v any) error {
	if err := strictjson.Unmarshal(c.body, v); err != nil {
		return malformed.errorf("the body: %v", err)
	}
	return nil
}

// checkText admits what both databases can store and a terminal can show.
func checkText(name, text string, limit int) error {
	if len(text) > limit || !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl) {
		return malformed.errorf("%s must be at most %d bytes of text without control characters", name, limit)
	}
	return nil
}

func requireText(name, text string, limit int) error {
	if text == "" {
		return malformed.errorf("%s is missing", name)
	}
	return checkText(name, text, limit)
}

// access says which keys a route asks for.
type access int

const (
	public       access = iota // reads none
	optionalKey                // the handler decides
	agentKey                   // an agent's or the operator's
	reporterKey                // the reporter's or the operator's
	operatorOnly               // the operator's
)

func hashKey(key string) []byte {
	sum := sha256.Sum256([]byte(key))
	return sum[:]
}

// admit refuses a wrong key even where none is needed, since its sender expects it to count.
func (r *Registry) admit(c *call, access access) error {
	if access == public {
		return nil
	}
	if err := r.identify(c); err != nil {
		return err
	}
	switch {
	case c.operator, access == optionalKey, access == agentKey && c.agent != "", access == reporterKey && c.reporter:
		return nil
	case access == agentKey:
		return unauthenticated.errorf("this route needs an agent's %s", apiKeyHeader)
	case c.agent != "" || c.reporter:
		return forbidden.errorf("only the operator may do this")
	}
	return unauthenticated.errorf("this route needs the operator's %s", adminKeyHeader)
}

func (r *Registry) identify(c *call) error {
	key := c.request.Header.Get(apiKeyHeader)
	c.operator = isInProcess(c.ctx) && key == ""
	if admin := c.request.Header.Get(adminKeyHeader); admin != "" {
		c.operator = subtle.ConstantTimeCompare(hashKey(admin), r.adminKey) == 1
		c.reporter = subtle.ConstantTimeCompare(hashKey(admin), r.reporterKey) == 1
		if !c.operator && !c.reporter {
			return unauthenticated.errorf("the %s is wrong", adminKeyHeader)
		}
	}
	if key == "" {
		return nil
	}
	agent, err := r.store.AgentByAPIKey(c.ctx, hashKey(key))
	switch {
	case errors.Is(err, store.ErrNotFound):
		return unauthenticated.errorf("the %s is wrong", apiKeyHeader)
	case err != nil:
		return err
	case !agent.Active():
		return deactivated.errorf("the %s is that of %s, which is deactivated", apiKeyHeader, agent.DID)
	}
	c.agent, c.proven = agent.DID, agent.Proven
	return nil
}

// actsFor passes the operator, and the holder of one of the DIDs' API keys.
func (c *call) actsFor(id string, others ...string) error {
	if c.operator {
		return nil
	}
	if c.agent == "" {
		return unauthenticated.errorf("this needs the %s of %.100s", apiKeyHeader, id)
	}
	for _, allowed := range append(others, id) {
		if c.agent == allowed {
			return nil
		}
	}
	return forbidden.errorf("the %s is not that of %.100s", apiKeyHeader, id)
}

// A page is part of a list. NextCursor is empty on the last.
type page[T any] struct {
	Items      []T    `json:"items"`
	NextCursor string `json:"next_cursor,omitempty"`
}

// paged answers with the rows that the query's cursor and limit ask for. item
// returns a row's place in the list and its public form.
func paged[Row, T any](c *call, load func(store.Page) ([]Row, error), item func(Row) (int64, T)) (page[T], error) {
	out := page[T]{Items: []T{}}
	after, err := strconv.ParseUint(cmp.Or(c.query.Get("cursor"), "0"), 10, 63)
	if err != nil {
		return out, malformed.errorf("cursor must be the next_cursor of an earlier page")
	}
	limit, err := strconv.Atoi(cmp.Or(c.query.Get("limit"), strconv.Itoa(defaultPageSize)))
	if err != nil || limit < 1 || limit > maxPageSize {
		return out, malformed.errorf("limit must be from 1 to %d", maxPageSize)
	}
	rows, err := load(store.Page{After: int64(after), Limit: limit + 1})
	if err != nil {
		return out, err
	}
	for _, row := range rows[:min(limit, len(rows))] {
		seq, v := item(row)
		if out.Items = append(out.Items, v); len(rows) > limit {
			out.NextCursor = strconv.FormatInt(seq, 10)
		}
	}
	return out, nil
}

// A received is a stored document, with the time at which the registry took it.
type received struct {
	ID         string          `json:"id"`
	ReceivedAt time.Time       `json:"received_at"`
	Record     json.RawMessage `json:"record"`
}

func receivedItem(r store.Record) (int64, received) {
	return r.Seq, received{r.ID, r.ReceivedAt.Time, r.Body}
}

// listRecords answers with a page of the records about a subject.
func (r *Registry) listRecords(c *call, kind store.Kind, subject string) (any, error) {
	return paged(c, func(p store.Page) ([]store.Record, error) { return r.store.Records(c.ctx, kind, subject, p) }, receivedItem)
}

// addRecord stores v as JSON.
func addRecord(ctx context.Context, w *store.Writer, kind store.Kind, id, subject string, now store.Time, v any) error {
	body, err := json.Marshal(v)
	if err != nil {
		return err
	}
	return w.AddRecord(ctx, kind, store.Record{ID: id, Subject: subject, ReceivedAt: now, Body: body})
}

// accepted answers a write that has nothing else to tell.
type accepted struct {
	ID string `json:"id"`
}
