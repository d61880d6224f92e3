// Package api holds what every handler needs of HTTP: the request as a [Call],
// the causes of a refusal, and paged answers.
package api

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// A Call is one request, with its body read and its keys checked.
type Call struct {
	Ctx     context.Context
	Request *http.Request
	Query   url.Values
	Body    []byte
	Now     store.Time

	Agent    string // the DID whose API key was sent
	Proven   bool   // whether its holder has shown the private key
	Operator bool
	Reporter bool

	Status int         // of the answer, if a handler wants another than 200
	Header http.Header // of the answer
}

// ReadURL checks the path's parameters, and reads the query.
func (c *Call) ReadURL(parameters []string) (err error) {
	for _, name := range parameters {
		if err := CheckText(name, c.Request.PathValue(name), wire.MaxIDBytes); err != nil {
			return err
		}
	}
	if c.Request.URL.RawQuery == "" {
		return nil
	}
	if c.Query, err = url.ParseQuery(c.Request.URL.RawQuery); err != nil {
		return Malformed.Errorf("the query cannot be read")
	}
	for name, values := range c.Query {
		if len(values) > 1 {
			return Malformed.Errorf("the query has %.64q twice", name)
		}
		if err := CheckText("a value in the query", values[0], wire.MaxIDBytes); err != nil {
			return err
		}
	}
	return nil
}

// ReadBody reads a body of at most limit bytes.
func (c *Call) ReadBody(w http.ResponseWriter, limit int64) (err error) {
	if c.Request.ContentLength <= limit && c.Request.Body != nil {
		c.Body, err = io.ReadAll(http.MaxBytesReader(w, c.Request.Body, limit))
	}
	switch {
	case c.Request.ContentLength > limit || errors.As(err, new(*http.MaxBytesError)):
		return TooLarge.Errorf("the body is over %d bytes", limit)
	case err != nil:
		return Malformed.Errorf("the body ended early or came too slowly")
	}
	return nil
}

// Path returns a parameter of the route's path.
func (c *Call) Path(name string) string { return c.Request.PathValue(name) }

// Decode reads the body as strict JSON.
func (c *Call) Decode(v any) error {
	if err := strictjson.Unmarshal(c.Body, v); err != nil {
		return Malformed.Errorf("the body: %v", err)
	}
	return nil
}

// ActsFor passes the operator, and the holder of one of the DIDs' API keys.
func (c *Call) ActsFor(id string, others ...string) error {
	if c.Operator {
		return nil
	}
	if c.Agent == "" {
		return Unauthenticated.Errorf("this needs the %s of %.100s", wire.APIKeyHeader, id)
	}
	for _, allowed := range append(others, id) {
		if c.Agent == allowed {
			return nil
		}
	}
	return Forbidden.Errorf("the %s is not that of %.100s", wire.APIKeyHeader, id)
}

type inProcessKey struct{}

// InProcess marks a request as coming from the registry's own client.
func InProcess(ctx context.Context) context.Context {
	return context.WithValue(ctx, inProcessKey{}, true)
}

// IsInProcess reports whether [InProcess] has marked the request.
func IsInProcess(ctx context.Context) bool { return ctx.Value(inProcessKey{}) != nil }

// A Handler returns the answer to a call, which is sent as JSON.
type Handler func(*Call) (any, error)
