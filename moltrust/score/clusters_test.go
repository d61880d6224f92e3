package score_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/score"
)

// crowd has each of size agents from first on endorsed by some of the others at random.
func crowd(random *rand.Rand, first, size, endorsers int) (evidence []score.Evidence) {
	for i := range size {
		evidence = append(evidence, endorsement(first+(i+1)%size, first+i))
		for range endorsers - 1 {
			evidence = append(evidence, endorsement(first+random.IntN(size), first+i))
		}
	}
	return evidence
}

func clustersOf(t *testing.T, evidence []score.Evidence, opts ...score.Option) []score.Cluster {
	clusters, err := compute(t, evidence, opts...).Clusters(t.Context())
	require.NoError(t, err)
	return clusters
}

func TestOverlappingClusters(t *testing.T) {
	evidence := slices.Concat(
		endorsed(10, 0, 1, 2), endorsed(11, 0, 1, 2), endorsed(12, 0, 1, 2),
		endorsed(20, 0, 1, 2, 3, 4, 5, 6), endorsed(21, 0, 1, 2, 3, 4, 5, 6, 7),
		endorsed(30, 5, 6, 7, 8), endorsed(31, 5, 6, 7, 8, 9), // exactly 0.8
	)
	want := []score.Cluster{
		{Kind: score.Overlapping, Members: agents(10, 13), Strength: 1},
		{Kind: score.Overlapping, Members: agents(20, 22), Strength: 0.875},
	}
	assert.Equal(t, want, clustersOf(t, evidence))
	assert.Equal(t, want, clustersOf(t, evidence, score.WithAnchors(agent(0))))
}

func TestClosedClusters(t *testing.T) {
	want := []score.Cluster{{Kind: score.Closed, Members: agents(0, 4), Strength: 1}}
	assert.Equal(t, want, clustersOf(t, ring(0, 4)))
	assert.Equal(t, want, clustersOf(t, ring(0, 4), score.WithAnchors(agent(9))))
	assert.Empty(t, clustersOf(t, ring(0, 4), score.WithAnchors(agent(0))))
	assert.Empty(t, clustersOf(t, ring(0, 3)), "too small to give a score")
	assert.Empty(t, clustersOf(t, slices.Concat(ring(0, 4), endorsed(0, 5, 6), endorsed(1, 7, 8))), "a quarter is from outside")
	assert.Empty(t, clustersOf(t, nil))
}

func TestRingsAreFoundInsideTheNetwork(t *testing.T) {
	const honest = 1500
	for seed := range uint64(5) {
		random := rand.New(rand.NewPCG(seed, 0))
		evidence := crowd(random, 0, honest, 6)
		assert.Empty(t, clustersOf(t, evidence))

		evidence = slices.Concat(evidence, ring(2000, 4), ring(3000, 6), crowd(random, 4000, 40, 4))
		for _, first := range []int{2000, 3000, 4000} {
			for i := range 2 {
				evidence = append(evidence, endorsement(random.IntN(honest), first+i), endorsement(first+i, random.IntN(honest)))
			}
		}
		var found [][]string
		for _, c := range clustersOf(t, evidence) {
			found = append(found, c.Members)
		}
		require.Len(t, found, 3, seed)
		assert.Subset(t, agents(4000, 4040), found[0])
		assert.Greater(t, len(found[0]), 20)
		assert.Equal(t, [][]string{agents(3000, 3006), agents(2000, 2004)}, found[1:])
	}
}
