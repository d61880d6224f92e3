package registry_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry"
)

func scoredBy(opts ...score.Option) func(*registry.Config) {
	return func(c *registry.Config) { c.ScoreOptions = opts }
}

func changingScoring(c *registry.Config) { c.ChangeScoring = true }

func TestAReplicaMustScoreAsItsDatabaseDoes(t *testing.T) {
	anchors := score.WithAnchors("did:example:a", "did:example:b")
	custom := score.DefaultParams()
	custom.ViolationPenalty = 30
	w := newWorld(t, scoredBy(anchors, score.WithParams(custom)))
	w.replica(scoredBy(score.WithParams(custom), score.WithAnchors("did:example:b", "did:example:a", "did:example:b")))

	other := custom
	other.ViolationPenalty = 31
	for cause, opts := range map[string][]score.Option{
		"with the anchors did:example:a,did:example:b, not moltrust-v0.7": nil,
		"not moltrust-v0.7+bounded+custom":                                {anchors, score.WithParams(custom), score.WithBoundedGain()},
		"did:example:b, not did:example:a":                                {score.WithAnchors("did:example:a"), score.WithParams(custom)},
		"ViolationPenalty:30":                                             {anchors, score.WithParams(other)},
	} {
		config := w.config
		config.ScoreOptions = opts
		_, err := registry.New(t.Context(), config)
		assert.ErrorIs(t, err, registry.ErrScoringDiffers)
		assert.ErrorContains(t, err, cause)
	}

	config := w.config
	config.ScoreOptions, config.ChangeScoring = []score.Option{score.WithBoundedGain()}, true
	assert.ErrorContains(t, errorOf(registry.New(t.Context(), config)), "anchors")
	w.replica() // A start that failed has changed nothing.
}

func TestRunningReplicasFollowAChangeOfScoring(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, endorsers := w.scored()
	method := func(id string) string { return must(w.anyone.ScoreResponse(ctx, id))(t).Result.Method }
	require.Equal(t, 63.5, w.score(a.DID()))
	require.Equal(t, score.MethodReference, method(endorsers[0].DID()))

	anchors := score.WithAnchors(endorsers[0].DID(), endorsers[1].DID(), endorsers[2].DID())
	changed := w.replica(scoredBy(anchors, score.WithBoundedGain()), changingScoring)
	assert.Equal(t, 26.6, changed.score(a.DID()))

	require.NoError(t, w.RunOnce(ctx))
	assert.Equal(t, 26.6, w.score(a.DID()))
	assert.Equal(t, score.MethodBounded, method(endorsers[0].DID()), "a score that stays withheld is signed anew too")
	assert.ErrorIs(t, errorOf(registry.New(ctx, w.config)), registry.ErrScoringDiffers)
}

func TestBoundedScoresWaitForTheRefresh(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	_, anchors := w.scored()
	w = w.replica(scoredBy(score.WithAnchors(anchors[0].DID(), anchors[1].DID(), anchors[2].DID()), score.WithBoundedGain()), changingScoring)
	newcomer := w.agent()
	for _, anchor := range anchors {
		w.endorse(anchor, newcomer.DID())
	}
	assert.Equal(t, withheld, w.score(newcomer.DID()), "the anchors' trust has not been split again")
	require.NoError(t, w.RunOnce(ctx))
	assert.Equal(t, 26.6, w.score(newcomer.DID()))

	require.NoError(t, w.operator.Deactivate(ctx, anchors[0].DID(), ""))
	assert.Equal(t, withheld, w.score(newcomer.DID()), "lost trust shows at once")
}

func TestAGateCanDemandAMethod(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, _ := w.scored()
	caching := w.client(registry.ClientConfig{})
	gate := func(c *registry.Client) any {
		return through(ctx, t, registry.GateConfig{Client: c, MinScore: 20, FailOpen: true}, "Proven", a.DID())
	}
	assert.Equal(t, registry.Caller{DID: a.DID(), Score: 63.5}, gate(caching.WithScoreMethod(score.MethodReference)))
	for _, method := range []string{score.MethodBounded, ""} {
		demanding := caching.WithScoreMethod(method)
		assert.Equal(t, "trust_check_failed", gate(demanding))
		assert.Equal(t, "trust_check_failed", gate(demanding.WithAPIKey(a.apiKey)))
		assert.ErrorContains(t, errorOf(demanding.Score(ctx, a.DID())), `by the method "moltrust-v0.7"`)
	}
	assert.NotNil(t, must(caching.Score(ctx, a.DID()))(t))
}
