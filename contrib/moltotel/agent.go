package moltotel

import (
	"context"
	"errors"
	"net/http"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

// ClientOption makes the requests of a [moltua.Client] or a [moltua.Agent] part
// of the trace in their context.
func (t *Telemetry) ClientOption() moltua.Option {
	if t.tracer == nil {
		return moltua.Option{}
	}
	return moltua.WithTraceParent(traceParentOf)
}

// Handler measures each run of an agent's handler. The context that next gets
// holds a span in the caller's trace, whether the task came by webhook or from the
// inbox. The label "outcome" is answered, failed, error, panic, postponed, canceled
// or interrupted.
func (t *Telemetry) Handler(next moltua.Handler) moltua.Handler {
	if next == nil {
		return nil // for NewAgent to refuse
	}
	return func(ctx context.Context, d moltua.Delivery, task moltprotocol.Task) (moltprotocol.Answer, error) {
		start := time.Now()
		labels := []attribute.KeyValue{attribute.String("source", string(d.Source)), attribute.Stringer("attestation", d.Attestation)}
		var span trace.Span
		if t.tracer != nil {
			ctx, span = t.tracer.Start(under(ctx, d.TraceParent), "molt.agent turn",
				trace.WithSpanKind(trace.SpanKindConsumer), trace.WithAttributes(attribute.String(taskIDKey, d.TaskID)))
		}
		t.agentActive.Add(ctx, 1)
		outcome := "panic"
		defer func() {
			labels = append(labels, attribute.String("outcome", outcome))
			t.agentActive.Add(ctx, -1)
			t.agentTurns.Record(ctx, time.Since(start).Seconds(), metric.WithAttributes(labels...))
			endTurn(span, outcome, labels)
		}()
		answer, err := next(ctx, d, task)
		outcome = outcomeOf(ctx, answer, err)
		return answer, err
	}
}

func outcomeOf(ctx context.Context, answer moltprotocol.Answer, err error) string {
	switch {
	case errors.Is(context.Cause(ctx), moltua.ErrCanceled):
		return "canceled"
	case ctx.Err() != nil && (err != nil || len(answer.Parts) == 0):
		return "interrupted"
	case errors.Is(err, moltua.ErrPostponed):
		return "postponed"
	case err != nil:
		return "error"
	case answer.State == moltprotocol.StateFailed:
		return "failed"
	}
	return "answered"
}

// endTurn leaves out the text of a handler's error, which may hold secrets.
func endTurn(span trace.Span, outcome string, labels []attribute.KeyValue) {
	if span == nil {
		return
	}
	span.SetAttributes(labels...)
	switch outcome {
	case "error", "panic", "failed":
		span.SetStatus(codes.Error, outcome)
	}
	span.End()
}

// refusals are the causes that have a label, the more specific first.
var refusals = []struct {
	cause error
	label string
}{
	{moltua.ErrUnsignedHint, "unsigned_hint"},
	{moltua.ErrCallerSignature, "caller_signature"},
	{moltua.ErrAttestationTooLow, "attestation_too_low"},
	{moltua.ErrBodyTooLarge, "too_large"},
	{moltprotocol.ErrReplayed, "replayed"},
	{moltprotocol.ErrBadSignature, "bad_signature"},
	{moltprotocol.ErrWrongCarrier, "wrong_carrier"},
	{moltprotocol.ErrTooOld, "too_old"},
	{moltprotocol.ErrTooNew, "too_new"},
	{moltprotocol.ErrMissingHeader, "missing_header"},
	{moltprotocol.ErrMalformed, "malformed"},
}

// CountRefusal counts a request that a webhook refused. Pass it to [moltua.WithRefusalHook].
func (t *Telemetry) CountRefusal(r *http.Request, err error) {
	reason := other
	for _, refusal := range refusals {
		if errors.Is(err, refusal.cause) {
			reason = refusal.label
			break
		}
	}
	t.agentRefusals.Add(r.Context(), 1, metric.WithAttributes(attribute.String("reason", reason)))
}
