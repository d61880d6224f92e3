package moltotel

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/metric/noop"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"
)

const (
	scope = "github.com/molt-go/molt/contrib/moltotel"

	traceParentKey = "traceparent"
	taskIDKey      = "molt.task.id"
	// other stands for any label value outside the known ones.
	other = "other"

	// storeTimeout keeps a database that hangs from holding up the other metrics.
	storeTimeout = 3 * time.Second
)

// durationBounds reach from a signature check to a slow model's answer, in seconds.
var durationBounds = []float64{0.001, 0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 30, 120, 600}

// Config holds the providers. The global ones are never used.
type Config struct {
	// MeterProvider gets the metrics. Nil records none.
	MeterProvider metric.MeterProvider
	// TracerProvider gets the spans. Nil records none, and passes no trace on.
	TracerProvider trace.TracerProvider
}

// A Telemetry observes any number of agents and gates. Give each carrier or registry a
// MeterProvider of its own, since their gauges would mix. Make one with [New].
// It is safe for concurrent use.
type Telemetry struct {
	meter  metric.Meter
	tracer trace.Tracer // nil if tracing is off

	carrierRequests, carrierAttempts metric.Float64Histogram
	carrierEvents                    metric.Int64Counter
	registryRequests                 metric.Float64Histogram
	agentTurns                       metric.Float64Histogram
	agentActive                      metric.Int64UpDownCounter
	agentRefusals                    metric.Int64Counter
	gateDecisions                    metric.Float64Histogram
}

// New returns a Telemetry that records to the providers in cfg.
func New(cfg Config) (*Telemetry, error) {
	if cfg.MeterProvider == nil {
		cfg.MeterProvider = noop.NewMeterProvider()
	}
	t := &Telemetry{meter: cfg.MeterProvider.Meter(scope)}
	if cfg.TracerProvider != nil {
		t.tracer = cfg.TracerProvider.Tracer(scope)
	}
	var errs []error
	duration := func(name, description string) metric.Float64Histogram {
		h, err := t.meter.Float64Histogram(name,
			metric.WithDescription(description), metric.WithUnit("s"), metric.WithExplicitBucketBoundaries(durationBounds...))
		errs = append(errs, err)
		return h
	}
	counter := func(name, description string) metric.Int64Counter {
		c, err := t.meter.Int64Counter(name, metric.WithDescription(description))
		errs = append(errs, err)
		return c
	}
	t.carrierRequests = duration("molt.carrier.request.duration", "How long the carrier took over a request.")
	t.carrierAttempts = duration("molt.carrier.attempt.duration", "How long a delivery attempt or a claim lasted.")
	t.carrierEvents = counter("molt.carrier.events", "What became of requests and tasks.")
	t.registryRequests = duration("molt.registry.request.duration", "How long the registry took over a request.")
	t.agentTurns = duration("molt.agent.turn.duration", "How long an agent's handler ran.")
	t.agentRefusals = counter("molt.agent.refusals", "Requests that a webhook refused.")
	t.gateDecisions = duration("molt.gate.decision.duration", "How long a gate took to decide.")
	var err error
	t.agentActive, err = t.meter.Int64UpDownCounter("molt.agent.turns.active", metric.WithDescription("Handlers that are running."))
	if err := errors.Join(append(errs, err)...); err != nil {
		return nil, fmt.Errorf("moltotel: %w", err)
	}
	return t, nil
}

// watchReady shows a readiness check as a gauge.
func (t *Telemetry) watchReady(name string, ready func(context.Context) error) error {
	_, err := t.meter.Int64ObservableGauge(name, metric.WithDescription("1 while a write commits, and otherwise 0."),
		metric.WithInt64Callback(func(ctx context.Context, o metric.Int64Observer) error {
			ctx, cancel := context.WithTimeout(ctx, storeTimeout)
			defer cancel()
			var value int64
			if ready(ctx) == nil {
				value = 1
			}
			o.Observe(value)
			return nil
		}))
	return err
}

// traceParentOf returns "" for a context without a span.
func traceParentOf(ctx context.Context) string {
	values := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, values)
	return values[traceParentKey]
}

// under makes the span that traceParent names the parent of those begun in ctx.
// A span of the same trace that ctx has already, as from otelhttp, stays the parent.
func under(ctx context.Context, traceParent string) context.Context {
	remote := propagation.TraceContext{}.Extract(ctx, propagation.MapCarrier{traceParentKey: traceParent})
	if trace.SpanContextFromContext(ctx).TraceID() == trace.SpanContextFromContext(remote).TraceID() {
		return ctx
	}
	return remote
}
