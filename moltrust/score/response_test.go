package score_test

import (
	"crypto/ed25519"
	"encoding/json"
	"math"
	"testing"
	"time"

	"github.com/gowebpki/jcs"
	"github.com/mr-tron/base58"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/proof"
	"github.com/molt-go/molt/moltrust/score"
)

// fixedSigner has a throwaway key made from n.
func fixedSigner(n byte) *did.Signer {
	signer, err := did.NewSigner(ed25519.NewKeyFromSeed(append(make([]byte, 31), n)), "")
	if err != nil {
		panic(err)
	}
	return signer
}

var (
	registry, stranger = fixedSigner(1), fixedSigner(2)
	resolver           = did.NewStatic(registry.Document(), stranger.Document())
)

func sampleResponse(t testing.TB) score.Response {
	evidence := append(ring(0, 4), dealt(1, "completed"), dealt(2, "partial"))
	r, _ := compute(t, evidence, score.WithAnchors(agents(0, 3)...)).Lookup(agent(0))
	return score.Response{
		Result: r, ComputedAt: now, Requester: agent(7), GraphBonus: 2.5,
		Extra: map[string]json.RawMessage{"flags": []byte(`["x"]`)},
	}
}

func sign(t testing.TB, r score.Response) []byte {
	data, err := score.SignResponse(registry, r)
	require.NoError(t, err)
	return data
}

func verify(t *testing.T, data []byte, at time.Time) (score.Response, error) {
	r, err := score.VerifyResponse(t.Context(), resolver, registry.DID(), agent(0), data, at)
	if err != nil {
		require.Equal(t, score.Response{Result: score.Result{Withheld: true}}, r)
	}
	return r, err
}

func TestResponseRoundTrip(t *testing.T) {
	sent := sampleResponse(t)
	got, err := verify(t, sign(t, sent), now)
	require.NoError(t, err)
	assert.InDelta(t, sent.Result.Breakdown.Propagated, got.Result.Breakdown.Propagated, 1e-4)
	sent.Result.Score, sent.Result.Breakdown.Propagated = sent.Result.Published(), got.Result.Breakdown.Propagated
	sent.CacheValidUntil = now.Add(time.Hour)
	assert.Equal(t, sent, got)

	unknown, _ := compute(t, nil).Lookup(agent(0))
	data := sign(t, score.Response{Result: unknown, ComputedAt: now})
	assert.Contains(t, string(data), `"trust_score":null`)
	got, err = verify(t, data, now)
	require.NoError(t, err)
	assert.Equal(t, unknown, got.Result)
}

func TestSignatureIsOverTheCanonicalForm(t *testing.T) {
	m := members(t, json.RawMessage(sign(t, sampleResponse(t))))
	signature, err := base58.Decode(m["registry_signature"].(map[string]any)["proofValue"].(string)[1:])
	require.NoError(t, err)
	delete(m, "registry_signature")
	canonical, err := jcs.Transform(marshal(t, m))
	require.NoError(t, err)
	assert.True(t, ed25519.Verify(registry.Public().(ed25519.PublicKey), canonical, signature))
}

func marshal(t *testing.T, v any) []byte {
	data, err := json.Marshal(v)
	require.NoError(t, err)
	return data
}

func TestEveryMemberIsSigned(t *testing.T) {
	m := members(t, json.RawMessage(sign(t, sampleResponse(t))))
	for _, object := range []map[string]any{m, m["breakdown"].(map[string]any)} {
		for name, was := range object {
			switch v := was.(type) {
			case float64:
				object[name] = v + 0.001
			case bool:
				object[name] = !v
			case string:
				object[name] = v + "1"
			default:
				object[name] = nil
			}
			_, err := verify(t, marshal(t, m), now)
			assert.Error(t, err, name)
			object[name] = was
		}
	}
	_, err := verify(t, marshal(t, m), now)
	assert.NoError(t, err)
}

func TestResponseFreshness(t *testing.T) {
	data := sign(t, sampleResponse(t))
	for offset, want := range map[time.Duration]error{
		-31 * time.Second: moltrust.ErrNotYetValid, -30 * time.Second: nil, time.Hour - 1: nil, time.Hour: moltrust.ErrExpired,
	} {
		_, err := verify(t, data, now.Add(offset))
		assert.ErrorIs(t, err, want, offset)
	}
	_, err := verify(t, data, time.Time{})
	assert.Error(t, err)
}

func TestResponseFromOrAboutAnother(t *testing.T) {
	r := sampleResponse(t)
	forged, err := score.SignResponse(stranger, r)
	require.NoError(t, err)
	_, err = verify(t, forged, now)
	assert.ErrorIs(t, err, moltrust.ErrBadSignature)
	_, err = score.VerifyResponse(t.Context(), resolver, "", agent(0), forged, now)
	assert.Error(t, err)
	_, err = score.VerifyResponse(t.Context(), nil, stranger.DID(), agent(0), forged, now)
	assert.Error(t, err)

	r.Result.DID = agent(1)
	_, err = verify(t, sign(t, r), now)
	assert.ErrorContains(t, err, "was asked for")
}

// These are the members that the specification lists, as another registry would send them.
const foreignResponse = `{"did":"did:moltrust:0000000000000000","trust_score":72.4,"grade":"B","withheld":false,"endorser_count":5,
"breakdown":{"direct_score":68.2,"propagated_score":74.1,"cross_vertical_bonus":10.0,"interaction_bonus":3.5,"sybil_penalty":0.0,
"bootstrap_contribution":0.0,"computation_method":"moltrust-v0.7"},"consistency":0.91,"anomaly_flag":false,
"computed_at":"2026-06-01T00:00:00Z","cache_valid_until":"2026-06-01T01:00:00Z"}`

func TestWellSignedNonsenseIsRefused(t *testing.T) {
	try := func(name string, value any) (score.Response, error) {
		m := members(t, json.RawMessage(foreignResponse))
		m[name] = value
		data, err := proof.Sign(registry, marshal(t, m), proof.WithMember("registry_signature"))
		require.NoError(t, err)
		return verify(t, data, now)
	}
	r, err := try("note", "fine")
	require.NoError(t, err)
	assert.Equal(t, 72.4, r.Result.Score)
	for _, c := range []struct {
		name  string
		value any
	}{
		{"trust_score", 100.1}, {"trust_score", nil}, {"trust_score", "72"}, {"Trust_Score", 99}, {"withheld", true}, {"grade", "A"},
		{"cache_valid_until", "2026-06-01T01:00:01Z"}, {"cache_valid_until", nil}, {"type", "VerifiableCredential"},
		{"consistency", 2}, {"graph_bonus", 5}, {"breakdown", nil}, {"endorser_count", -1},
	} {
		_, err := try(c.name, c.value)
		assert.ErrorIs(t, err, moltrust.ErrMalformed, c)
	}
}

func TestSignerRefusesNonsense(t *testing.T) {
	for i, spoil := range []func(*score.Response){
		func(r *score.Response) { *r = score.Response{} },
		func(r *score.Response) { r.Result.Score = math.NaN() },
		func(r *score.Response) { r.Result.Score = 101 },
		func(r *score.Response) { r.ComputedAt = time.Time{} },
		func(r *score.Response) { r.CacheValidUntil = now.Add(2 * time.Hour) },
		func(r *score.Response) { r.Requester = "" },
		func(r *score.Response) { r.Extra["Trust_score"] = []byte("99") },
	} {
		r := sampleResponse(t)
		spoil(&r)
		_, err := score.SignResponse(registry, r)
		assert.ErrorIs(t, err, moltrust.ErrMalformed, i)
	}
	_, err := score.SignResponse(nil, sampleResponse(t))
	assert.Error(t, err)
}

func TestResultReadsBack(t *testing.T) {
	evidence := append(endorsed(0, 1, 2, 3), append(endorsed(4, 1, 2, 3), dealt(1, "failed"))...)
	for want := range compute(t, evidence, score.WithAnchors(agents(1, 4)...)).All() {
		var got score.Result
		require.NoError(t, json.Unmarshal(marshal(t, want), &got))
		assert.InDelta(t, want.Breakdown.Sybil, got.Breakdown.Sybil, 1e-9)
		got.Breakdown.Sybil = want.Breakdown.Sybil
		assert.Equal(t, want, got)
	}
	assert.ErrorIs(t, json.Unmarshal([]byte(`{"did":"a"}`), new(score.Result)), moltrust.ErrMalformed)
}

func FuzzVerifyResponse(f *testing.F) {
	want := sampleResponse(f)
	f.Add(sign(f, want))
	f.Fuzz(func(t *testing.T, data []byte) {
		_ = new(score.Result).UnmarshalJSON(data)
		if r, err := verify(t, data, now); err == nil {
			require.Equal(t, want.Result.Published(), r.Result.Score)
		}
	})
}

// Four decimals must not carry a score over the edge of its published value or grade.
func TestLineKeepsThePublishedScore(t *testing.T) {
	for tenths := range 1000 {
		for _, off := range []float64{-4e-5, -1e-9, 0, 1e-9, 4e-5} {
			want := score.Result{DID: agent(0), Method: score.MethodReference, Score: float64(tenths)/10 + 0.05 + off}
			var got score.Result
			require.NoError(t, json.Unmarshal(marshal(t, want), &got))
			require.Equal(t, want.Published(), got.Published(), want.Score)
			require.InDelta(t, want.Score, got.Score, 1.5e-4)
		}
	}
}

// A response carries the sybil penalty but not the similarity behind it.
func TestVerifiedResultKeepsItsSybilPenalty(t *testing.T) {
	for _, peer := range [][]int{{1, 2, 3, 4}, {1, 2, 3}, {1, 2, 3, 4, 5}, {1, 2, 3, 4, 5, 6}} {
		for _, own := range [][]score.Evidence{endorsed(0, 1, 2, 3, 4), endorsed(0, 1, 2, 3, 4, 5)} {
			want := resultOf(t, 0, append(endorsed(9, peer...), own...)...)
			verified, err := verify(t, sign(t, score.Response{Result: want, ComputedAt: now}), now)
			require.NoError(t, err)
			got, err := score.ComputeAgent(agent(0), own, map[string]score.Result{agent(0): verified.Result}, now)
			require.NoError(t, err)
			assert.InDelta(t, want.Score, got.Score, 1e-4, peer)
			assert.Equal(t, want.SybilFlag, got.SybilFlag, peer)
		}
	}
}
