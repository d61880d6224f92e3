package artifact_test

import (
	"crypto/ed25519"
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/testvectors"
)

// BenchmarkVerify times three things in turn in each round, so that noise falls
// on them alike. The credentials are the vectors', which another program wrote
// and which are not in canonical form. The targets are 1.6 for
// credential/ed25519 and 8 × 1.6 for chain8/ed25519.
func BenchmarkVerify(b *testing.B) {
	cases, err := testvectors.Load[testvectors.Authorization]()
	require.NoError(b, err)
	var c testvectors.Authorization
	for _, c = range cases {
		if c.Name == "eight-hops" {
			break
		}
	}
	require.Len(b, c.Credentials, 8)
	var chain []json.RawMessage
	for _, text := range c.Credentials {
		chain = append(chain, []byte(text))
	}
	clock := func() time.Time { return time.Unix(c.Now, 0) }
	v, err := artifact.NewVerifier(artifact.Config{
		Resolver: did.NewCache(vectorDocuments(b, c.File)), Revocation: new(revocation.List), Clock: clock,
	})
	require.NoError(b, err)
	req := artifact.Request{Principal: c.Principal, Agent: c.Agent, Action: c.Action, Vertical: c.Vertical}

	// Ed25519's time varies with the signature, so all three sides cycle through eight.
	var pubs [8]ed25519.PublicKey
	var sigs [8][]byte
	message := make([]byte, 32)
	for i := range pubs {
		var key ed25519.PrivateKey
		pubs[i], key, err = ed25519.GenerateKey(nil)
		require.NoError(b, err)
		sigs[i] = ed25519.Sign(key, message)
	}

	var bare, one, eight time.Duration
	for b.Loop() {
		t0 := time.Now()
		for i := range pubs {
			if !ed25519.Verify(pubs[i], message, sigs[i]) {
				b.Fatal("the bare signature does not verify")
			}
		}
		t1 := time.Now()
		for _, data := range chain {
			if _, err := v.VerifyAuthorization(b.Context(), data); err != nil {
				b.Fatal(err)
			}
		}
		t2 := time.Now()
		if _, err := v.VerifyChain(b.Context(), chain, req); err != nil {
			b.Fatal(err)
		}
		bare, one, eight = bare+t1.Sub(t0), one+t2.Sub(t1), eight+time.Since(t2)
	}
	b.ReportMetric(float64(bare)/8/float64(b.N), "ed25519-ns")
	b.ReportMetric(float64(one)/float64(bare), "credential/ed25519")
	b.ReportMetric(8*float64(eight)/float64(bare), "chain8/ed25519")
	b.ReportMetric(8*float64(eight)/float64(one), "chain8/credential")
}
