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

// BenchmarkGate sends signed requests with a chain of 8 through a gate that has seen
// the chain, and through one that has not. They take turns with bare Ed25519
// verifications, and each figure is the median ratio of a turn.
func BenchmarkGate(b *testing.B) {
	const turn = 20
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
	// timeGates returns the time that it takes for each gate to allow a new request.
	timeGates := func(gate func() http.Handler) float64 {
		var gates [turn]http.Handler
		var requests [turn]*http.Request
		for i := range turn {
			gates[i], requests[i] = gate(), httptest.NewRequest(http.MethodPost, "/book", nil)
			requests[i].Header = w.headers(h, hotelURL, hotelURL+"/book", "")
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

	public, private, err := ed25519.GenerateKey(nil)
	require.NoError(b, err)
	message := make([]byte, 64)
	signature, warm := ed25519.Sign(private, message), newGate()
	var seen, unseen []float64
	for b.Loop() {
		start := time.Now()
		for range turn {
			if !ed25519.Verify(public, message, signature) {
				b.Fatal("the bare signature does not verify")
			}
		}
		bare := float64(time.Since(start))
		seen = append(seen, timeGates(func() http.Handler { return warm })/bare)
		unseen = append(unseen, timeGates(newGate)/bare)
	}
	slices.Sort(seen)
	slices.Sort(unseen)
	b.ReportMetric(0, "ns/op") // a round of turns means nothing
	b.ReportMetric(seen[len(seen)/2], "seen/ed25519")
	b.ReportMetric(unseen[len(unseen)/2], "unseen/ed25519")
}
