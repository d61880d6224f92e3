package score_test

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/testvectors"
)

func TestVectors(t *testing.T) {
	cases, err := testvectors.Load[testvectors.Score]()
	require.NoError(t, err)
	require.NotEmpty(t, cases)
	for _, c := range cases {
		t.Run(c.Name, func(t *testing.T) {
			var g score.Graph
			for _, raw := range c.Evidence {
				e, err := score.ParseEvidence(raw)
				require.NoError(t, err)
				require.NoError(t, g.Add(e))
			}
			var opts []score.Option
			if c.Anchors != nil {
				opts = append(opts, score.WithAnchors(c.Anchors...))
			}
			scores, err := g.Compute(t.Context(), c.Now, opts...)
			require.NoError(t, err)
			require.Equal(t, len(c.Expect), scores.Len())
			for r := range scores.All() {
				got := members(t, r)
				require.NotEmpty(t, c.Expect[r.DID])
				for name, want := range c.Expect[r.DID] {
					require.Contains(t, got, name)
					if _, ok := want.(float64); ok {
						assert.InDelta(t, want, got[name], 0.001, "%s %s", r.DID, name)
					} else {
						assert.Equal(t, want, got[name], "%s %s", r.DID, name)
					}
				}
			}
		})
	}
}

func members(t *testing.T, v any) (m map[string]any) {
	data, err := json.Marshal(v)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(data, &m))
	return m
}
