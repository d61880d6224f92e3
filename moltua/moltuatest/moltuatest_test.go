package moltuatest_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
	"github.com/molt-go/molt/moltua/moltuatest"
)

func newWebhook(sim *moltsim.Profile) http.Handler {
	return moltua.Middleware(sim)(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
}

func Example() {
	carrier := moltuatest.NewCarrier()
	recorder := httptest.NewRecorder()
	newWebhook(carrier.SIM).ServeHTTP(recorder, carrier.Valid("hello"))

	fmt.Println(recorder.Code)
	// Output: 200
}

func TestEachKindOfDelivery(t *testing.T) {
	carrier, guard := moltuatest.NewCarrier(), new(moltprotocol.MemoryGuard)
	verify := func(r *http.Request) (moltua.Delivery, error) {
		body, err := io.ReadAll(r.Body)
		require.NoError(t, err)
		return moltua.VerifyInboundDelivery(carrier.SIM, r.Header, body, moltua.WithReplayGuard(guard))
	}
	first, again := carrier.Replayed("x")
	for _, c := range []struct {
		request *http.Request
		want    error
	}{
		{carrier.Valid("x"), nil}, {carrier.Valid("x"), nil}, {first, nil}, {again, moltprotocol.ErrReplayed},
		{carrier.Expired("x"), moltprotocol.ErrTooOld}, {carrier.Tampered("x"), moltprotocol.ErrBadSignature},
	} {
		_, err := verify(c.request)
		assert.ErrorIs(t, err, c.want)
	}
	carrier.Attestation = moltprotocol.AttestationB
	d, err := verify(carrier.Valid("x"))
	require.NoError(t, err)
	assert.Equal(t, carrier.Caller.Number.String(), d.ClaimedCaller)
	carrier.Attestation = 0
	assert.Panics(t, func() { carrier.Valid("x") })
}
