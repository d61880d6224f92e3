package moltotel

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// ConfigureCarrier sets the hooks by which a carrier reports its events and
// delivery attempts, and passes traces on. Observers that cfg already has are still
// called. Call it before [carrier.New], and serve what [Telemetry.Carrier] returns.
//
// An event's label "kind" is a [carrier.EventKind]. For a refusal, the label
// "reason" is the error code.
func (t *Telemetry) ConfigureCarrier(cfg *carrier.Config) {
	var events labelCache[eventLabels]
	cfg.Observe = both(cfg.Observe, func(e carrier.Event) {
		t.carrierEvents.Add(context.Background(), 1, events.option(labelsOfEvent(e)))
	})
	var attempts labelCache[attemptLabels]
	cfg.ObserveAttempt = both(cfg.ObserveAttempt, func(a carrier.Attempt) {
		labels := attemptLabels{a.Claim, a.Outcome}
		t.carrierAttempts.Record(context.Background(), max(a.Ended.Sub(a.Started), 0).Seconds(), attempts.option(labels))
		t.traceAttempt(a, labels)
	})
	if t.tracer != nil {
		cfg.TraceParent = traceParentOf
	}
}

func both[T any](theirs, ours func(T)) func(T) {
	if theirs == nil {
		return ours
	}
	return func(v T) {
		ours(v)
		theirs(v)
	}
}

type eventLabels struct {
	kind        carrier.EventKind
	reason      string
	attestation moltprotocol.Attestation
}

func labelsOfEvent(e carrier.Event) eventLabels {
	// The reason of a refusal is a code and then free text, which may name a number.
	reason, _, _ := strings.Cut(e.Reason, " ")
	return eventLabels{e.Kind, reason, e.Attestation}
}

func (l eventLabels) attributes() []attribute.KeyValue {
	return []attribute.KeyValue{
		attribute.String("kind", string(l.kind)), attribute.String("reason", l.reason), attribute.Stringer("attestation", l.attestation),
	}
}

type attemptLabels struct {
	claim   bool
	outcome string
}

func (l attemptLabels) attributes() []attribute.KeyValue {
	path := "ring"
	if l.claim {
		path = "claim"
	}
	return []attribute.KeyValue{attribute.String("path", path), attribute.String("outcome", l.outcome)}
}

// traceAttempt makes the whole span at the attempt's end, since another replica may have begun it.
func (t *Telemetry) traceAttempt(a carrier.Attempt, labels attemptLabels) {
	if t.tracer == nil || a.TraceParent == "" {
		return
	}
	_, span := t.tracer.Start(under(context.Background(), a.TraceParent), "molt.carrier attempt",
		trace.WithTimestamp(a.Started),
		trace.WithAttributes(labels.attributes()...),
		trace.WithAttributes(attribute.String(taskIDKey, a.TaskID), attribute.Int("molt.attempt", a.Number)))
	switch a.Outcome {
	case "webhook_failed", "webhook_timeout", "agent_failed", "lease_expired":
		span.SetStatus(codes.Error, a.Outcome)
	}
	span.End(trace.WithTimestamp(a.Ended))
}

// Carrier returns the handler to serve in place of c. From now on, each
// collection of metrics also calls [carrier.Carrier.Ready] and [carrier.Carrier.Backlog].
func (t *Telemetry) Carrier(c *carrier.Carrier) (http.Handler, error) {
	if err := errors.Join(t.watchReady("molt.carrier.ready", c.Ready), t.watchBacklog(c)); err != nil {
		return nil, fmt.Errorf("moltotel: %w", err)
	}
	return &server{
		name: "molt.carrier", next: c, tracer: t.tracer, durations: t.carrierRequests, routeOf: carrierRoute,
		faultStatus: http.StatusInternalServerError, // 502 to 504 say that a task is queued
	}, nil
}

func (t *Telemetry) watchBacklog(c *carrier.Carrier) error {
	tasks, err := t.meter.Int64ObservableGauge("molt.carrier.tasks", metric.WithDescription("Accepted tasks that await an answer."))
	if err != nil {
		return err
	}
	wait, err := t.meter.Float64ObservableGauge("molt.carrier.longest_wait",
		metric.WithDescription("The longest that a queued task has waited."), metric.WithUnit("s"))
	if err != nil {
		return err
	}
	circuits, err := t.meter.Int64ObservableGauge("molt.carrier.open_circuits", metric.WithDescription("Agents whose deliveries are paused because their webhooks fail."))
	if err != nil {
		return err
	}
	warnings, err := t.meter.Int64ObservableGauge("molt.carrier.warnings", metric.WithDescription("Certificates and delegations that end within 30 days."))
	if err != nil {
		return err
	}
	_, err = t.meter.RegisterCallback(func(ctx context.Context, o metric.Observer) error {
		o.ObserveInt64(warnings, int64(len(c.Warnings())))
		ctx, cancel := context.WithTimeout(ctx, storeTimeout)
		defer cancel()
		// After a failure these gauges are absent. An error would make the SDK drop
		// all other metrics too, just when they are needed.
		if b, err := c.Backlog(ctx); err == nil {
			for phase, n := range map[string]int{"queued": b.Queued, "set_aside": b.SetAside, "leased": b.Leased} {
				o.ObserveInt64(tasks, int64(n), metric.WithAttributes(attribute.String("phase", phase)))
			}
			o.ObserveFloat64(wait, b.LongestWait.Seconds())
			o.ObserveInt64(circuits, int64(b.Circuits))
		}
		return nil
	}, tasks, wait, circuits, warnings)
	return err
}

// carrierRoutes names a route by the last segment of its path.
var carrierRoutes = map[string]string{
	"send": "send", "message": "send", "sendSubscribe": "subscribe", "cancel": "cancel",
	"tasks": "inbox", "claim": "claim", "lease": "lease", "release": "release", "pieces": "pieces", "reply": "reply",
	"heartbeat": "heartbeat", "agent.json": "card", "agent-card.json": "card", "certificates": "certificates",
}

func carrierRoute(r *http.Request) string {
	path := strings.TrimSuffix(r.URL.Path, "/")
	at := strings.LastIndexByte(path, '/') + 1
	before, last := path[:at], path[at:]
	if r.Method == http.MethodGet && strings.HasSuffix(before, "/tasks/") {
		return "task"
	}
	if route, known := carrierRoutes[last]; known {
		return route
	}
	if _, err := moltnumber.Parse(last); err == nil && r.Method == http.MethodPost {
		return "send"
	}
	return other
}
