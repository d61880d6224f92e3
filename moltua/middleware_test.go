package moltua_test

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
	"github.com/molt-go/molt/moltua/moltuatest"
)

func serve(h http.Handler, r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return w
}

func unreachable(t testing.TB) http.Handler {
	return http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the handler was called") })
}

func TestMiddlewareHandsOnBodyAndDelivery(t *testing.T) {
	carrier := moltuatest.NewCarrier()
	const body = " not JSON \xff\n"
	calls := 0
	verified := moltua.Middleware(carrier.SIM, moltua.WithMaxBodyBytes(int64(len(body))))
	handler := http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		calls++
		d, ok := moltua.FromContext(r.Context())
		assert.True(t, ok)
		assert.Equal(t, carrier.Caller.Number, d.Caller)
		assert.Equal(t, body, string(must(io.ReadAll(r.Body))))
	})
	request := carrier.Deliver([]byte(body))
	replay := httptest.NewRequest(http.MethodPost, "/other", strings.NewReader(body))
	replay.Header = request.Header
	assert.Equal(t, http.StatusOK, serve(verified(handler), request).Code)
	assert.Equal(t, http.StatusConflict, serve(verified(handler), replay).Code, "routes that share a middleware share its guard")
	assert.Equal(t, 1, calls)

	_, ok := moltua.FromContext(t.Context())
	assert.False(t, ok)
}

type guardFunc func() error

func (g guardFunc) Remember(context.Context, string, time.Time, time.Time) error { return g() }

func TestMiddlewareRefuses(t *testing.T) {
	carrier := moltuatest.NewCarrier()
	edited := func(edit func(*http.Request)) *http.Request {
		r := carrier.Valid("hi")
		edit(r)
		return r
	}
	chunked := func(body io.Reader) *http.Request {
		return edited(func(r *http.Request) { r.Body, r.ContentLength = io.NopCloser(body), -1 })
	}
	weak := *carrier
	weak.Attestation = moltprotocol.AttestationB
	down := errors.New("db.internal is down")
	for name, c := range map[string]struct {
		request *http.Request
		option  moltua.Option
		status  int
		cause   error
	}{
		"unsigned":  {request: httptest.NewRequest(http.MethodGet, "/", nil), status: 401, cause: moltprotocol.ErrMissingHeader},
		"retry":     {request: edited(func(r *http.Request) { r.Header = http.Header{"X-Molt-Retry": {"1"}} }), status: 401, cause: moltua.ErrUnsignedHint},
		"tampered":  {request: carrier.Tampered("hi"), status: 401, cause: moltprotocol.ErrBadSignature},
		"stranger":  {request: moltuatest.NewCarrier().Valid("hi"), status: 401, cause: moltprotocol.ErrBadSignature},
		"expired":   {request: carrier.Expired("hi"), status: 401, cause: moltprotocol.ErrTooOld},
		"weak":      {weak.Valid("hi"), moltua.WithMinAttestation(moltprotocol.AttestationA), 403, moltua.ErrAttestationTooLow},
		"large":     {request: carrier.Deliver(make([]byte, 4<<20+1)), status: 413, cause: moltua.ErrBodyTooLarge},
		"endless":   {chunked(endless{}), moltua.WithMaxBodyBytes(1000), 413, moltua.ErrBodyTooLarge},
		"broken":    {request: chunked(iotest.ErrReader(down)), status: 400, cause: down},
		"drained":   {request: edited(func(r *http.Request) { split(r) }), status: 500, cause: moltua.ErrBodyConsumed},
		"no body":   {request: edited(func(r *http.Request) { r.Body = nil }), status: 500, cause: moltua.ErrBodyConsumed},
		"closed":    {request: chunked(iotest.ErrReader(http.ErrBodyReadAfterClose)), status: 500, cause: moltua.ErrBodyConsumed},
		"no chunks": {request: chunked(strings.NewReader("")), status: 500, cause: moltua.ErrBodyConsumed},
		"no guard":  {carrier.Valid("hi"), moltua.WithReplayGuard(guardFunc(func() error { return down })), 503, down},
	} {
		t.Run(name, func(t *testing.T) {
			var cause error
			var logged strings.Builder
			w := serve(moltua.Middleware(carrier.SIM, c.option, moltua.WithLogger(slog.New(slog.NewTextHandler(&logged, nil))),
				moltua.WithRefusalHook(func(_ *http.Request, err error) { cause = err }))(unreachable(t)), c.request)
			assert.Equal(t, c.status, w.Code)
			assert.ErrorIs(t, cause, c.cause)
			refusal, ok := moltprotocol.ParseError(w.Body.Bytes())
			require.True(t, ok)
			assert.EqualValues(t, c.status, refusal.Code)
			assert.NotEmpty(t, refusal.Data["reason"])
			assert.NotContains(t, w.Body.String(), "db.internal")
			assert.Contains(t, logged.String(), "refused a delivery")
			assert.NotRegexp(t, `[\w-]{60}`, logged.String()+w.Body.String(), "no key or signature")
		})
	}
}

type endless struct{}

func (endless) Read(p []byte) (int, error) { return len(p), nil }

func TestAMissingProfileAcceptsNothing(t *testing.T) {
	carrier := moltuatest.NewCarrier()
	keyless := *carrier.SIM
	keyless.CarrierKey = moltprotocol.PublicKey{}
	for _, sim := range []*moltsim.Profile{nil, {}, &keyless} {
		assert.Equal(t, http.StatusInternalServerError, serve(moltua.Middleware(sim)(unreachable(t)), carrier.Valid("hi")).Code)
		header, body := split(carrier.Valid("hi"))
		_, err := moltua.VerifyInboundDelivery(sim, header, body)
		assert.ErrorIs(t, err, moltua.ErrNoProfile)
	}
}

func TestAForgeryDoesNotSpoilTheTrueDelivery(t *testing.T) {
	carrier := moltuatest.NewCarrier()
	webhook := moltua.Middleware(carrier.SIM, moltua.WithReplayGuard(&moltprotocol.MemoryGuard{MaxEntries: 1}))(http.NotFoundHandler())
	genuine, forged := carrier.Valid("hi"), carrier.Valid("other")
	forged.Header = genuine.Header
	assert.Equal(t, http.StatusUnauthorized, serve(webhook, forged).Code)
	assert.Equal(t, http.StatusNotFound, serve(webhook, genuine).Code)
	assert.Equal(t, http.StatusServiceUnavailable, serve(webhook, carrier.Valid("the guard is full")).Code)
}

func TestOwnershipChallenge(t *testing.T) {
	const challenge = `{"jsonrpc":"2.0","method":"molt/verify","params":{"challenge":"c"},"id":"verify-1"}`
	post := func(h http.Handler, body string) *httptest.ResponseRecorder {
		return serve(h, httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body)))
	}
	assert.Equal(t, http.StatusUnauthorized, post(moltua.Middleware(moltuatest.NewCarrier().SIM)(unreachable(t)), challenge).Code)

	on := true
	webhook := moltua.Middleware(nil, moltua.WithEnrollment(func() bool { return on }))(unreachable(t))
	assert.JSONEq(t, `{"jsonrpc":"2.0","id":"verify-1","result":{"challenge":"c"}}`, post(webhook, challenge).Body.String())
	assert.NotEqual(t, http.StatusOK, post(webhook, strings.Replace(challenge, "molt/verify", "tasks/send", 1)).Code)
	on = false
	assert.NotEqual(t, http.StatusOK, post(webhook, challenge).Code)
}

func TestAnAnswerThatCannotBeWrittenIsNoSuccess(t *testing.T) {
	w := httptest.NewRecorder()
	require.ErrorIs(t, moltua.WriteAnswer(w, moltprotocol.Answer{State: "done"}), moltprotocol.ErrMalformed)
	assert.Equal(t, http.StatusInternalServerError, w.Code)
}

func FuzzUnsignedRequests(f *testing.F) {
	f.Add(`{"method":"molt/verify","params":{"challenge":"c"},"id":1e999}`, "X-Molt-Retry", "1")
	carrier := moltuatest.NewCarrier()
	f.Fuzz(func(t *testing.T, body, name, value string) {
		r := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body))
		r.Header[name] = []string{value}
		w := serve(moltua.Middleware(carrier.SIM, moltua.WithEnrollment(func() bool { return true }))(unreachable(t)), r)
		if w.Code != http.StatusUnauthorized {
			require.Contains(t, w.Body.String(), `"result":{"challenge":`)
		}
	})
}
