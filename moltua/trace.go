package moltua

import (
	"context"
	"net/http"

	"github.com/molt-go/molt/internal/traceparent"
)

// WithTraceParent makes each signed request part of a trace. The function returns
// the W3C traceparent of the request's context, or "". A carrier that traces passes
// it on as [Delivery.TraceParent]. Module contrib/moltotel has such a function.
func WithTraceParent(of func(context.Context) string) Option {
	return Option{func(c *config) { c.trace = of }}
}

func (c *config) passTrace(req *http.Request) {
	if c.trace == nil {
		return
	}
	if trace := traceparent.Clean(c.trace(req.Context())); trace != "" {
		req.Header.Set(traceparent.Header, trace)
	}
}

func traceOf(header http.Header) string {
	return traceparent.Clean(headerValue(header, traceparent.Header))
}
