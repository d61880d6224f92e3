package moltotel

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"
)

// statusClientLeft is nginx's status for a request that failed because its client hung up.
// Counted as a fault, each restart of an agent would raise an alarm.
const statusClientLeft = 499

// A server measures and traces the requests of a handler.
type server struct {
	name      string
	next      http.Handler
	tracer    trace.Tracer
	durations metric.Float64Histogram
	// routeOf names the route of a request that has been served, from a fixed set.
	routeOf func(*http.Request) string
	// faultStatus is how the handler answers when the fault is its own.
	faultStatus int
	labels      labelCache[answerLabels]
}

type answerLabels struct {
	route  string
	status int
}

func (l answerLabels) attributes() []attribute.KeyValue {
	return []attribute.KeyValue{attribute.String("route", l.route), attribute.Int("status", l.status)}
}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	start := time.Now()
	var span trace.Span
	if s.tracer != nil {
		var ctx context.Context
		ctx, span = s.tracer.Start(requestContext(r), s.name, trace.WithSpanKind(trace.SpanKindServer))
		defer span.End()
		r = r.WithContext(ctx)
	}
	answer := &statusWriter{ResponseWriter: w}
	s.next.ServeHTTP(answer, r)

	labels := answerLabels{s.routeOf(r), cmp.Or(answer.status, http.StatusOK)}
	if labels.status == s.faultStatus && errors.Is(r.Context().Err(), context.Canceled) {
		labels.status = statusClientLeft
	}
	s.durations.Record(r.Context(), time.Since(start).Seconds(), s.labels.option(labels))
	if span == nil {
		return
	}
	span.SetName(s.name + " " + labels.route)
	span.SetAttributes(attribute.Int("http.response.status_code", labels.status))
	if labels.status == s.faultStatus {
		span.SetStatus(codes.Error, "")
	}
}

// requestContext continues the caller's trace, unless the host has begun a span for the request.
func requestContext(r *http.Request) context.Context {
	if trace.SpanContextFromContext(r.Context()).IsValid() {
		return r.Context()
	}
	return under(r.Context(), r.Header.Get(traceParentKey))
}

// A statusWriter notes the status of an answer.
type statusWriter struct {
	http.ResponseWriter
	status int
}

func (w *statusWriter) WriteHeader(status int) {
	w.status = status
	w.ResponseWriter.WriteHeader(status)
}

// Unwrap lets an [http.ResponseController] flush streams and set deadlines.
func (w *statusWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// A labelCache spares each measurement the sorting and hashing of its labels.
// Every label has few values, so the cache needs no limit.
type labelCache[L interface {
	comparable
	attributes() []attribute.KeyValue
}] struct {
	options sync.Map
}

func (c *labelCache[L]) option(labels L) metric.MeasurementOption {
	option, known := c.options.Load(labels)
	if !known {
		option, _ = c.options.LoadOrStore(labels, metric.WithAttributes(labels.attributes()...))
	}
	return option.(metric.MeasurementOption)
}
