package aae_test

import (
	"crypto/ed25519"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
)

// turn is how many calls are timed at a stretch.
const turn = 10

// BenchmarkGate sends signed requests with a chain of 8 through a gate that has seen
// the chain, and through one that has not. They take turns with bare Ed25519
// verifications, and each figure is the median ratio of a turn.
func BenchmarkGate(b *testing.B) {
	w := newWorld(b)
	h := w.top()
	for range artifact.MaxChainLength {
		h = w.grant(h)
	}
	for range 1000 {
		w.revoked.Revoke(artifact.GenerateID(), "", noon)
	}
	documents := did.NewCache(w.documents)
	allowed := 0
	newGate := func() http.Handler {
		gate, err := aae.NewGate(aae.GateConfig{Verifier: w.verifier(func(c *aae.Config) { c.Resolver = documents }), Call: callOf, URL: hotelURL})
		require.NoError(b, err)
		return gate.Middleware(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { allowed++ }))
	}
	var header http.Header
	transport, err := aae.NewTransport(aae.TransportConfig{
		URL: hotelURL, Credentials: h.chain, Signer: h.Signer, Clock: w.clock,
		Base: roundTripFunc(func(r *http.Request) (*http.Response, error) {
			header = r.Header
			return &http.Response{Body: http.NoBody}, nil
		}),
	})
	require.NoError(b, err)
	newRequest := func() *http.Request {
		r, err := http.NewRequest(http.MethodPost, hotelURL+"/book", http.NoBody)
		require.NoError(b, err)
		response, err := transport.RoundTrip(r)
		require.NoError(b, err)
		response.Body.Close()
		r.RequestURI, r.Header = "/book", header
		return r
	}
	// timeGates returns the time that it takes for each gate to allow a new request.
	timeGates := func(gate func() http.Handler) float64 {
		var gates [turn]http.Handler
		var requests [turn]*http.Request
		for i := range turn {
			gates[i], requests[i] = gate(), newRequest()
		}
		allowed = 0
		response, start := httptest.NewRecorder(), time.Now()
		for i := range turn {
			gates[i].ServeHTTP(response, requests[i])
		}
		elapsed := time.Since(start)
		require.Equal(b, turn, allowed, response.Body.String())
		return float64(elapsed)
	}

	warm := newGate()
	for _, c := range []struct {
		name string
		gate func() http.Handler
	}{{"seen", func() http.Handler { return warm }}, {"unseen", newGate}} {
		b.Run(c.name, func(b *testing.B) {
			var ratios []float64
			for b.Loop() {
				ratios = append(ratios, timeGates(c.gate)/timeVerifications(b, h.Signer))
			}
			slices.Sort(ratios)
			b.ReportMetric(0, "ns/op") // a round of turns means nothing
			b.ReportMetric(ratios[len(ratios)/2], "verifications")
		})
	}
}

// timeVerifications times a turn of bare verifications. Like proofs, the signatures
// are all different, since a processor learns the branches of a repeated one.
func timeVerifications(b *testing.B, signer *did.Signer) float64 {
	var messages, signatures [turn][]byte
	for i := range turn {
		messages[i] = []byte(did.GenerateNonce())
		signatures[i], _ = signer.Sign(nil, messages[i], nil) // a failure shows below
	}
	key, start := signer.Public().(ed25519.PublicKey), time.Now()
	for i := range turn {
		if !ed25519.Verify(key, messages[i], signatures[i]) {
			b.Fatal("a bare signature does not verify")
		}
	}
	return float64(time.Since(start))
}
