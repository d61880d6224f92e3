package score_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltrust/score"
)

func TestMain(m *testing.M) { testenv.Main(m) }

const day = 24 * time.Hour

var now = time.Date(2026, 6, 1, 0, 0, 0, 0, time.UTC)

func agent(n int) string { return fmt.Sprintf("did:moltrust:%016x", n) }

func agents(from, to int) (dids []string) {
	for n := from; n < to; n++ {
		dids = append(dids, agent(n))
	}
	return dids
}

func ago(days int) time.Time { return now.AddDate(0, 0, -days) }

// endorsement is at full weight, and issued now.
func endorsement(issuer, subject int) score.Endorsement {
	return score.Endorsement{
		Issuer: agent(issuer), Subject: agent(subject), Vertical: "moltrust/travel",
		Weight: 1, IssuedAt: now, ExpiresAt: now.Add(90 * day),
	}
}

func endorsed(subject int, issuers ...int) (evidence []score.Evidence) {
	for _, issuer := range issuers {
		evidence = append(evidence, endorsement(issuer, subject))
	}
	return evidence
}

// ring has the agents from first on all endorse each other.
func ring(first, size int) (evidence []score.Evidence) {
	for i := range size * size {
		if i/size != i%size {
			evidence = append(evidence, endorsement(first+i/size, first+i%size))
		}
	}
	return evidence
}

func compute(t require.TestingT, evidence []score.Evidence, opts ...score.Option) *score.Scores {
	var g score.Graph
	require.NoError(t, g.Add(evidence...))
	scores, err := g.Compute(context.Background(), now, opts...)
	require.NoError(t, err)
	return scores
}

func resultOf(t require.TestingT, n int, evidence ...score.Evidence) score.Result {
	r, ok := compute(t, evidence).Lookup(agent(n))
	require.True(t, ok)
	return r
}

func results(s *score.Scores) []score.Result { return slices.Collect(s.All()) }

// anyEvidence draws from few values, so that ties, repeats and limits are common.
func anyEvidence(t *rapid.T) []score.Evidence {
	who := rapid.SampledFrom(agents(0, rapid.IntRange(2, 9).Draw(t, "agents")))
	when := rapid.Map(rapid.SampledFrom([]int{-1, 0, 1, 1, 29, 30, 63, 120, 200, 700_000}), ago)
	share := rapid.OneOf(rapid.SampledFrom([]float64{0, 5e-324, 0.5, 1}), rapid.Float64Range(0, 1))
	oneOf := func(t *rapid.T, values ...string) string { return rapid.SampledFrom(values).Draw(t, "text") }
	one := rapid.Custom(func(t *rapid.T) score.Evidence {
		a, b, at, v, flag := who.Draw(t, "a"), who.Draw(t, "b"), when.Draw(t, "at"), share.Draw(t, "v"), rapid.Bool().Draw(t, "flag")
		switch rapid.Uint32().Draw(t, "kind") * 0x9E3779B1 >> 28 { // rapid favours small numbers
		case 15:
			return score.Bootstrap{Agent: a, Weight: 100 * v, RegisteredAt: at}
		case 14:
			return score.Import{Agent: a, System: oneOf(t, "x", "y"), Score: v, ImportedAt: at}
		case 13:
			return score.Violation{ID: oneOf(t, "", "1", "2"), Agent: a, Type: oneOf(t, "sybil", "authorization-abuse"), ConfirmedAt: at, Reversed: flag}
		case 12, 11, 10, 9:
			return score.Interaction{
				ID: oneOf(t, "", "1", "2"), Initiator: a, Responder: b, Timestamp: at, OneSided: flag,
				Outcome: oneOf(t, "completed", "partial", "disputed", "failed"),
			}
		}
		return score.Endorsement{
			Issuer: a, Subject: b, Vertical: oneOf(t, "a/a", "a/b", "b/a"), Weight: v, Basis: oneOf(t, "", "operator"),
			IssuedAt: at, ExpiresAt: ago(rapid.IntRange(-9, 0).Draw(t, "expires")),
		}
	})
	return rapid.SliceOfN(one, rapid.IntRange(0, 80).Draw(t, "least"), 120).Draw(t, "evidence")
}

func anyOptions(t *rapid.T) []score.Option {
	opts := []score.Option{score.WithAnchors(agents(0, 3)...), score.WithBoundedGain()}
	return opts[:rapid.IntRange(0, len(opts)).Draw(t, "options")]
}
