package registry_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/flagscore"
	"github.com/molt-go/molt/registry"
)

func TestSequentialActionSafety(t *testing.T) {
	w := newWorld(t)
	a, b := w.agent(), w.agent()
	request := func(a agent, kind string) object {
		return object{"did": a.DID(), "session_id": "s", "proposed_action": object{"type": kind, "resource": "/data/customers"}}
	}
	verdict := func(w *world, a agent, kind string) any {
		return w.post(w.anyone.WithAPIKey(a.apiKey), "/guard/api/action/check", request(a, kind))["verdict"]
	}
	assert.Equal(t, []any{"SAFE", "SAFE", "WARN"}, []any{verdict(w, a, "READ"), verdict(w, b, "DELETE"), verdict(w, a, "DELETE")})
	assert.Len(t, w.items(a.client, "/guard/api/action/warnings/"+a.DID()), 1)
	w.refuses(b.client, "/guard/api/action/check", request(a, "READ"), "403 forbidden")
	w.refuses(a.client, "/guard/api/action/check", request(a, ""), "400 malformed: type")

	enforcing := w.replica(func(c *registry.Config) { c.Enforce = true })
	assert.Equal(t, []any{"SAFE", "BLOCK"}, []any{verdict(enforcing, a, "READ"), verdict(enforcing, a, "DELETE")})
}

func TestFalcoReports(t *testing.T) {
	w := newWorld(t)
	a, others := w.scored()
	reporter := w.client(registry.ClientConfig{AdminKey: reporterKey})
	report := object{
		"output_hash": "sha256:" + strings.Repeat("a", 64), "agent_id": a.DID(), "output_type": "generic", "confidence": 1, "produced_at": w.now(),
		"metadata": object{"source": "falco", "action": "/etc/*", "result": "VIOLATION", "rule": "denied write", "file_path": "/etc/\x00hosts"},
	}
	w.refuses(w.anyone, "/vc/ipr/submit", report, "401 unauthenticated")
	w.refuses(others[0].client, "/vc/ipr/submit", report, "403 forbidden")
	w.post(reporter, "/vc/ipr/submit", report)
	w.refuses(reporter, "/vc/ipr/submit", report, "409 duplicate")
	assert.Len(t, w.items(w.operator, "/vc/ipr/agent/"+a.DID()), 1)
	w.refuses(others[0].client, "/vc/ipr/agent/"+a.DID(), nil, "403 forbidden")
	assert.Equal(t, 63.5, w.score(a.DID()), "an accusation is no violation")

	report["agent_id"] = nobody
	w.refuses(reporter, "/vc/ipr/submit", report, "404 not_found")
	report["produced_at"] = w.now().Add(time.Hour)
	w.refuses(reporter, "/vc/ipr/submit", report, "422 not_yet_valid")
	w.refuses(reporter, "/vc/ipr/submit", object{}, "400 malformed: output_hash")
}

func TestMoltGraph(t *testing.T) {
	w := newWorld(t)
	a, near, far, target, stranger := w.agent(), w.agent(), w.agent(), w.agent(), w.agent()
	edge := func(from, to agent, context string, outcome float64) object {
		return object{"from_did": from.DID(), "to_did": to.DID(), "context": context, "outcome_score": outcome, "interaction_at": w.now()}
	}
	add := func(from, to agent, context string, outcome float64) {
		w.post(from.client, "/guard/api/graph/edge", edge(from, to, context, outcome))
	}
	add(a, near, "", 0.9)
	add(near, far, "", 1)
	add(a, target, "travel", 1)
	add(a, target, "finance", 0.6)
	add(near, target, "travel", 0.6)
	add(far, target, "travel", 0.3)
	add(stranger, target, "travel", 0)

	path := "/guard/api/graph/score/" + a.DID() + "/" + target.DID()
	answer := w.get(a.client, path)
	assert.Equal(t, []any{0.671, 0.4, 2.0, 2.0}, []any{answer["score"], answer["confidence"], answer["direct_count"], answer["neighbourhood_count"]}) // 2.35 / 3.5
	assert.Equal(t, 0.7, w.get(a.client, path+"?context=travel")["score"])
	assert.Equal(t, 2.684, w.get(a.client, "/skill/trust-score/"+target.DID()+"?requester="+a.DID())["graph_bonus"])
	assert.NotContains(t, w.get(a.client, "/skill/trust-score/"+target.DID()), "graph_bonus")

	neighbours := "/guard/api/graph/neighbours/" + a.DID()
	assert.Len(t, w.items(a.client, neighbours+"?min_score=0.85"), 1)
	first := w.get(a.client, neighbours+"?limit=1")
	assert.Equal(t, target.DID(), w.items(a.client, neighbours+"?cursor="+first["next_cursor"].(string))[0].(object)["did"])
	assert.Equal(t, 7.0, w.get(a.client, "/guard/api/graph/stats")["total_edges"])

	w.refuses(stranger.client, path, nil, "403 forbidden")
	w.refuses(stranger.client, neighbours, nil, "403 forbidden")
	w.refuses(a.client, neighbours+"?min_score=NaN", nil, "400 malformed: min_score")
	w.refuses(w.anyone, "/skill/trust-score/"+target.DID()+"?requester="+a.DID(), nil, "401 unauthenticated")
	w.refuses(stranger.client, "/guard/api/graph/edge", edge(a, stranger, "", 1), "403 forbidden")
	w.refuses(a.client, "/guard/api/graph/edge", edge(a, near, "", 1), "409 duplicate")
	w.refuses(a.client, "/guard/api/graph/edge", edge(a, near, "x", 2), "400 malformed: outcome_score")
}

// markets confirms the flags on one market, and leaves the others open.
type markets struct{ now func() time.Time }

func (markets) Name() string { return "the exchange" }

func (m markets) Settlement(_ context.Context, f flagscore.Flag) (flagscore.Settlement, error) {
	if f.MarketID != "resolved" {
		return flagscore.Settlement{}, flagscore.ErrOpen
	}
	return flagscore.Settlement{Verdict: flagscore.Confirmed, ResolvedAt: m.now()}, nil
}

func TestFlagsAndOutcomes(t *testing.T) {
	w := newWorld(t, func(c *registry.Config) { c.Settlements = markets{c.Clock} })
	flag := func(market string) object {
		return object{"type": "FlagRecord", "marketId": market, "flaggedAt": w.now(), "anomalyScore": 55}
	}
	var id any
	for _, market := range []string{"resolved", "open", "posted"} {
		id = w.post(w.operator, "/guard/api/flags", flag(market))["id"]
	}
	w.refuses(w.operator, "/guard/api/flags", flag("open"), "409 duplicate")
	w.refuses(w.anyone, "/guard/api/flags", flag("new"), "401 unauthenticated")
	w.refuses(w.operator, "/guard/api/flags", flag(""), "400 malformed: marketId")

	outcome := func(id any, market string) object {
		return object{"type": "OutcomeRecord", "flagRecordId": id, "marketId": market, "resolvedAt": w.now(), "outcome": "PARTIAL"}
	}
	w.refuses(w.operator, "/guard/api/outcomes", outcome("unknown", "posted"), "404 not_found")
	w.refuses(w.operator, "/guard/api/outcomes", outcome(id, "open"), "409 conflict: market")
	w.post(w.operator, "/guard/api/outcomes", outcome(id, "posted"))
	w.refuses(w.operator, "/guard/api/outcomes", outcome(id, "posted"), "409 duplicate")

	for range 2 {
		require.NoError(t, w.RunOnce(t.Context()))
	}
	assert.Len(t, w.items(w.anyone, "/guard/api/flags"), 3)
	assert.Len(t, w.items(w.anyone, "/guard/api/outcomes"), 2)
	rolling := w.get(w.anyone, "/guard/api/flags/track-record")["rolling"].(object)
	assert.Equal(t, []any{0.75, 1.0}, []any{rolling["flag_score"], rolling["open"]})
}
