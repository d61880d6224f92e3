package moltotel_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/contrib/moltotel"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A watched is a Telemetry whose spans and metrics a test can read.
type watched struct {
	*moltotel.Telemetry
	t      *testing.T
	spans  *tracetest.SpanRecorder
	reader *sdkmetric.ManualReader
	tracer trace.Tracer
}

func watch(t *testing.T) *watched {
	w := &watched{t: t, spans: tracetest.NewSpanRecorder(), reader: sdkmetric.NewManualReader()}
	traces := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(w.spans))
	w.tracer = traces.Tracer("test")
	w.Telemetry = must(moltotel.New(moltotel.Config{
		MeterProvider: sdkmetric.NewMeterProvider(sdkmetric.WithReader(w.reader)), TracerProvider: traces,
	}))
	return w
}

// metrics maps "name{labels}" to a value, which for a histogram is its count.
func (w *watched) metrics() map[string]int64 {
	var collected metricdata.ResourceMetrics
	require.NoError(w.t, w.reader.Collect(context.Background(), &collected))
	all := map[string]int64{}
	for _, scope := range collected.ScopeMetrics {
		for _, m := range scope.Metrics {
			note := func(labels attribute.Set, value int64) {
				all[m.Name+"{"+labels.Encoded(attribute.DefaultEncoder())+"}"] = value
			}
			var points []metricdata.DataPoint[int64]
			switch data := m.Data.(type) {
			case metricdata.Sum[int64]:
				points = data.DataPoints
			case metricdata.Gauge[int64]:
				points = data.DataPoints
			case metricdata.Histogram[float64]:
				for _, p := range data.DataPoints {
					note(p.Attributes, int64(p.Count))
				}
			}
			for _, p := range points {
				note(p.Attributes, p.Value)
			}
		}
	}
	return all
}

// ended lists the spans of a trace by name, with a "!" after those that failed.
func (w *watched) ended(id trace.TraceID) (names []string) {
	for _, span := range w.spans.Ended() {
		name := span.Name()
		if span.Status().Code == codes.Error {
			name += "!"
		}
		if span.SpanContext().TraceID() == id {
			names = append(names, name)
		}
	}
	return names
}

func (w *watched) run(run func(context.Context) error) {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() { _ = run(ctx) })
	w.t.Cleanup(func() {
		cancel()
		wg.Wait()
	})
}

var loopback = netip.MustParsePrefix("127.0.0.0/8")

func (w *watched) carrier(allowed ...netip.Prefix) *carrier.Carrier {
	server := httptest.NewUnstartedServer(nil)
	key := moltprotocol.GenerateKey()
	cfg := carrier.Config{
		Key: key, Root: certchain.Root{Issuer: "root.example", Key: key.PublicKey()},
		Certificate: must(certchain.IssueCarrier(certchain.CarrierCertificate{
			Carrier: "carrier.example", CarrierKey: key.PublicKey(), Issuer: "root.example", IssuedAt: time.Now(), ExpiresAt: time.Now().Add(time.Hour),
		}, key)),
		CallBase: "http://" + server.Listener.Addr().String(), Store: carrier.NewMemoryStore(), UnlistedNationsOpen: true, AllowedNetworks: allowed,
	}
	w.ConfigureCarrier(&cfg)
	c := must(carrier.New(cfg))
	server.Config.Handler = must(w.Carrier(c))
	server.Start()
	w.t.Cleanup(server.Close)
	w.run(c.Run)
	return c
}

func enroll(c *carrier.Carrier, webhook string) *moltsim.Profile {
	return must(c.Enroll(context.Background(), "SOLR", carrier.Settings{Policy: moltprotocol.PolicyPublic, Webhook: webhook, AlwaysOnline: webhook != ""}))
}

func TestOneTraceLeadsFromCallerToHandler(t *testing.T) {
	for path, source := range map[string]string{"ring": "webhook", "claim": "inbox"} {
		t.Run(path, func(t *testing.T) {
			t.Parallel()
			w := watch(t)
			c := w.carrier(loopback)
			ctx, span := w.tracer.Start(t.Context(), "caller")
			traceID := span.SpanContext().TraceID()

			var runs atomic.Int32
			handler := w.Handler(func(ctx context.Context, _ moltua.Delivery, _ moltprotocol.Task) (moltprotocol.Answer, error) {
				assert.Equal(t, traceID, trace.SpanContextFromContext(ctx).TraceID())
				if runs.Add(1) == 1 {
					return moltprotocol.Answer{}, errors.New("the model is down")
				}
				return moltprotocol.Answer{}, moltua.WritePiece(ctx, moltprotocol.TextPart("streamed"))
			})
			var bob *moltsim.Profile
			if path == "ring" {
				webhook := httptest.NewUnstartedServer(nil)
				bob = enroll(c, "http://"+webhook.Listener.Addr().String())
				webhook.Config.Handler = must(moltua.NewAgent(bob, handler))
				webhook.Start()
				t.Cleanup(webhook.Close)
			} else {
				bob = enroll(c, "")
				w.run(must(moltua.NewAgent(bob, handler)).Run)
			}

			alice := must(moltua.NewClient(enroll(c, ""), w.ClientOption()))
			require.NotNil(t, must(alice.Text(ctx, bob.Number, "hello")).Queued)

			want := []string{"molt.agent turn!", "molt.carrier attempt!", "molt.agent turn", "molt.carrier attempt"}
			require.Eventually(t, func() bool { return len(w.ended(traceID)) > len(want) }, time.Minute, 10*time.Millisecond)
			assert.Subset(t, w.ended(traceID), want)
			assert.Contains(t, w.ended(traceID), "molt.carrier send", "a task that is queued is no fault")

			metrics := w.metrics()
			assert.EqualValues(t, 1, metrics["molt.carrier.attempt.duration{outcome=answered,path="+path+"}"])
			assert.EqualValues(t, 1, metrics["molt.agent.turn.duration{attestation=A,outcome=error,source="+source+"}"])
			assert.EqualValues(t, 1, metrics["molt.agent.turn.duration{attestation=A,outcome=answered,source="+source+"}"])
			assert.Zero(t, metrics["molt.agent.turns.active{}"])
		})
	}
}

func TestStreamsAreFlushed(t *testing.T) {
	w := watch(t)
	c := w.carrier()
	bob := enroll(c, "")
	alice := must(moltua.NewClient(enroll(c, "")))
	queued := must(alice.Text(t.Context(), bob.Number, "hello"))

	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
	defer cancel()
	req := must(http.NewRequestWithContext(ctx, http.MethodGet, bob.CallBase+"/"+bob.Number.String()+"/tasks/"+queued.TaskID, nil))
	req.Header.Set("Accept", "text/event-stream")
	resp, err := alice.Transport(nil).RoundTrip(req)
	require.NoError(t, err, "the stream begins while the task still waits")
	defer resp.Body.Close()
	assert.Equal(t, "text/event-stream", resp.Header.Get("Content-Type"))
}

func TestTheAddressGuardStaysInForce(t *testing.T) {
	w := watch(t)
	c := w.carrier()
	webhook := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("a private address was rung") }))
	defer webhook.Close()
	bob := enroll(c, webhook.URL)

	result := must(must(moltua.NewClient(enroll(c, ""))).Text(t.Context(), bob.Number, "hello"))
	assert.Equal(t, "webhook_failed", must(c.Task(t.Context(), result.TaskID)).Attempts[0].Outcome)
}

func TestNoLabelIsANumber(t *testing.T) {
	w := watch(t)
	c := w.carrier()
	bob, stranger := enroll(c, ""), enroll(watch(t).carrier(), "")
	alice := must(moltua.NewClient(enroll(c, "")))
	must(alice.Text(t.Context(), bob.Number, "hello"))
	_, err := alice.Text(t.Context(), stranger.Number, "hello")
	require.ErrorIs(t, err, moltprotocol.CodeNotFound)
	for _, path := range []string{"", "/made-up", "/tasks/made-up", "/tasks/x/made-up"} {
		resp, err := http.Get(bob.CallBase + "/" + bob.Number.String() + path)
		require.NoError(t, err)
		require.NoError(t, resp.Body.Close())
	}

	metrics := w.metrics()
	assert.EqualValues(t, 1, metrics["molt.carrier.events{attestation=A,kind=queued,reason=no_endpoint}"])
	assert.EqualValues(t, 1, metrics["molt.carrier.warnings{}"])
	assert.NotContains(t, fmt.Sprint(metrics), "SOLR")
	assert.NotContains(t, fmt.Sprint(metrics), "made-up")
}

func TestAHandlersOutcomes(t *testing.T) {
	canceled, cancel := context.WithCancelCause(t.Context())
	cancel(moltua.ErrCanceled)
	w := watch(t)
	run := func(ctx context.Context, answer moltprotocol.Answer, err error) {
		_, got := w.Handler(func(context.Context, moltua.Delivery, moltprotocol.Task) (moltprotocol.Answer, error) {
			return answer, err
		})(ctx, moltua.Delivery{Source: moltua.SourceDirect, Attestation: moltprotocol.AttestationA}, moltprotocol.Task{})
		assert.Equal(t, err, got)
	}
	run(t.Context(), moltprotocol.Answer{}, moltua.RetryAfter(time.Second, "later"))
	run(t.Context(), moltprotocol.Answer{State: moltprotocol.StateFailed}, nil)
	run(canceled, moltprotocol.Answer{}, context.Canceled)
	assert.Panics(t, func() {
		_, _ = w.Handler(func(context.Context, moltua.Delivery, moltprotocol.Task) (moltprotocol.Answer, error) {
			panic("bug")
		})(t.Context(), moltua.Delivery{Source: moltua.SourceDirect, Attestation: moltprotocol.AttestationA}, moltprotocol.Task{})
	})

	want := map[string]int64{"molt.agent.turns.active{}": 0}
	for _, outcome := range []string{"postponed", "failed", "canceled", "panic"} {
		want["molt.agent.turn.duration{attestation=A,outcome="+outcome+",source=direct}"] = 1
	}
	assert.Equal(t, want, w.metrics())
}

func TestRefusalsAreCounted(t *testing.T) {
	w := watch(t)
	webhook := moltua.Middleware(enroll(w.carrier(), ""), moltua.WithRefusalHook(w.CountRefusal))(http.NotFoundHandler())
	webhook.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", strings.NewReader("{}")))
	assert.EqualValues(t, 1, w.metrics()["molt.agent.refusals{reason=missing_header}"])
}

func TestAGatesDecisionIsInTheCallersTrace(t *testing.T) {
	w := watch(t)
	var recorded error
	gate := must(w.Gate(aae.GateConfig{
		Verifier: must(aae.NewVerifier(aae.Config{
			Principals: []string{must(did.GenerateSigner()).DID()}, Resolver: did.KeyResolver{}, Revocation: new(revocation.List),
		})),
		URL: "https://hotel.example",
		Call: func(*http.Request, []byte) (aae.Call, error) {
			return aae.Call{Action: "https://hotel.example/book"}, nil
		},
		Record: func(_ *http.Request, _ *aae.Grant, err error) { recorded = err },
	}))
	traceID := trace.TraceID{1}
	req, answer := httptest.NewRequest(http.MethodPost, "/book", nil), httptest.NewRecorder()
	req.Header.Set("Traceparent", "00-"+traceID.String()+"-0123456789abcdef-01")
	gate(http.NotFoundHandler()).ServeHTTP(answer, req)

	assert.Equal(t, http.StatusForbidden, answer.Code)
	assert.Equal(t, aae.CredentialMissing, aae.ReasonOf(recorded))
	assert.Equal(t, map[string]int64{"molt.gate.decision.duration{enforced=true,reason=denied:credential_missing}": 1}, w.metrics())
	assert.Equal(t, []string{"molt.gate decision"}, w.ended(traceID))
}
