package score_test

import (
	"context"
	"fmt"
	"log"
	"strings"
	"time"

	"github.com/molt-go/molt/moltrust/score"
)

// Four new keys endorse each other, and get a score only if no trust anchors are named.
func Example() {
	ctx, now := context.Background(), time.Date(2026, 6, 1, 0, 0, 0, 0, time.UTC)
	keys := []string{"did:example:a", "did:example:b", "did:example:c", "did:example:d"}
	anchors := []string{"did:example:bank", "did:example:insurer", "did:example:auditor"}

	var graph score.Graph
	for _, issuer := range keys {
		for _, subject := range keys {
			err := graph.Add(score.Endorsement{
				Issuer: issuer, Subject: subject, Vertical: "moltrust/finance", Weight: 1,
				IssuedAt: now.AddDate(0, 0, -1), ExpiresAt: now.AddDate(0, 0, 89),
			})
			if err != nil {
				log.Fatal(err)
			}
		}
	}

	plain, err := graph.Compute(ctx, now)
	if err != nil {
		log.Fatal(err)
	}
	r, _ := plain.Lookup("did:example:a")
	fmt.Println(r.Method, r.Published(), r.Grade())

	anchored, err := graph.Compute(ctx, now, score.WithAnchors(anchors...))
	if err != nil {
		log.Fatal(err)
	}
	r, _ = anchored.Lookup("did:example:a")
	fmt.Println(r.Method, "withheld:", r.Withheld)

	bounded, err := graph.Compute(ctx, now, score.WithAnchors(anchors...), score.WithBoundedGain())
	if err != nil {
		log.Fatal(err)
	}
	r, _ = bounded.Lookup("did:example:a")
	fmt.Println(r.Method, "flow:", r.Flow)
	// Output:
	// moltrust-v0.7 86 A
	// moltrust-v0.7+anchors withheld: true
	// moltrust-v0.7+bounded flow: 0
}

func ExampleRead() {
	_, err := score.Read(strings.NewReader(`
{"kind":"import","agent":"did:example:a","system":"market","score":83,"imported_at":"2026-05-01T00:00:00Z"}`))
	fmt.Println(err)
	// Output: line 2: malformed: score: is 83, want 0 to 1
}

func ExampleComputeAgent() {
	known := map[string]score.Result{agent(1): {Score: 90}, agent(2): {Score: 50}} // and agent 3 has none
	r, err := score.ComputeAgent(agent(0), endorsed(0, 1, 2, 3), known, now)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(r.Published(), r.Breakdown.Propagated)
	// Output: 75.5 50
}

func ExampleVerifyResponse() {
	ctx, registryDID, agentDID := context.Background(), registry.DID(), "did:example:hotel"
	result := score.Result{DID: agentDID, Score: 72.44, Endorsers: 5, Method: score.MethodAnchored}

	data, err := score.SignResponse(registry, score.Response{Result: result, ComputedAt: now})
	if err != nil {
		log.Fatal(err)
	}

	response, err := score.VerifyResponse(ctx, resolver, registryDID, agentDID, data, now)
	if err != nil {
		log.Fatal(err)
	}
	r := response.Result
	fmt.Println(r.Method == score.MethodAnchored && !r.Withheld && r.Score >= 60)

	_, err = score.VerifyResponse(ctx, resolver, registryDID, agentDID, data, now.Add(time.Hour))
	fmt.Println(err)
	// Output:
	// true
	// expired: cache_valid_until: passed at 2026-06-01T01:00:00Z
}
