package moltotel

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric/noop"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
)

func TestAClientThatHangsUpIsNoFault(t *testing.T) {
	spans := tracetest.NewSpanRecorder()
	failing := &server{
		next:        http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusInternalServerError) }),
		tracer:      sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans)).Tracer("test"),
		durations:   noop.Float64Histogram{},
		routeOf:     func(*http.Request) string { return "claim" },
		faultStatus: http.StatusInternalServerError,
	}
	gone, hangUp := context.WithCancel(t.Context())
	hangUp()
	for _, ctx := range []context.Context{t.Context(), gone} {
		failing.ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodPost, "/", nil))
	}
	assert.Equal(t, codes.Error, spans.Ended()[0].Status().Code)
	assert.Equal(t, codes.Unset, spans.Ended()[1].Status().Code)
}
