package moltotel

import (
	"context"
	"net/http"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/molt-go/molt/aae"
)

type arrivalKey struct{}

// Gate makes an [aae.Gate] whose decisions are measured and traced, and returns
// its middleware. If cfg.Record is set, it is still called.
func (t *Telemetry) Gate(cfg aae.GateConfig) (func(http.Handler) http.Handler, error) {
	record := cfg.Record
	cfg.Record = func(r *http.Request, grant *aae.Grant, err error) {
		t.recordDecision(r, aae.ReasonOf(err), !cfg.Advisory)
		if record != nil {
			record(r, grant, err)
		}
	}
	gate, err := aae.NewGate(cfg)
	if err != nil {
		return nil, err
	}
	return func(next http.Handler) http.Handler {
		gated := gate.Middleware(next)
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			gated.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), arrivalKey{}, time.Now())))
		})
	}, nil
}

func (t *Telemetry) recordDecision(r *http.Request, reason aae.Reason, enforced bool) {
	arrival, _ := r.Context().Value(arrivalKey{}).(time.Time)
	labels := []attribute.KeyValue{attribute.String("reason", string(reason)), attribute.Bool("enforced", enforced)}
	t.gateDecisions.Record(r.Context(), time.Since(arrival).Seconds(), metric.WithAttributes(labels...))
	if t.tracer != nil {
		_, span := t.tracer.Start(requestContext(r), "molt.gate decision", trace.WithTimestamp(arrival), trace.WithAttributes(labels...))
		span.End()
	}
}
