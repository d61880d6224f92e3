package cep_test

import (
	"fmt"
	"log"
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae/cep"
	"github.com/molt-go/molt/moltrust"
)

var (
	start = time.Date(2026, 6, 1, 0, 0, 0, 0, time.UTC)
	due   = start.AddDate(0, 0, 31)
)

// spread returns n parties of equal weight, dealt out over the clusters.
func spread(n, clusters int) (parties []cep.Party) {
	for i := range n {
		parties = append(parties, cep.Party{ID: fmt.Sprint("party-", i), Cluster: fmt.Sprint("cluster-", i%clusters), Weight: 10, Qualified: true})
	}
	return parties
}

func Example() {
	for _, params := range []cep.Params{cep.Testnet(), cep.Mainnet()} {
		result, err := cep.Check(params, spread(12, 3), start, start.AddDate(0, 0, 31))
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%t %+v\n", result.Met(), result)
	}
	// Output:
	// true {Elapsed:true Parties:true Clusters:true ActorCap:true ClusterCap:true}
	// false {Elapsed:true Parties:false Clusters:false ActorCap:true ClusterCap:false}
}

func TestEachConditionAtItsEdge(t *testing.T) {
	check := func(now time.Time, edit func([]cep.Party)) cep.Result {
		parties := spread(101, 4)
		edit(parties)
		r, err := cep.Check(cep.Mainnet(), parties, start, now)
		require.NoError(t, err)
		return r
	}
	failsOnly := func(r cep.Result, condition func(*cep.Result) *bool) {
		t.Helper()
		assert.False(t, r.Met())
		*condition(&r) = true
		assert.True(t, r.Met(), "%+v", r)
	}
	actorCap, clusterCap := func(r *cep.Result) *bool { return &r.ActorCap }, func(r *cep.Result) *bool { return &r.ClusterCap }

	assert.True(t, check(due, func([]cep.Party) {}).Met())
	failsOnly(check(due.Add(-1), func([]cep.Party) {}), func(r *cep.Result) *bool { return &r.Elapsed })
	failsOnly(check(due, func(p []cep.Party) { p[0].Qualified = false }), func(r *cep.Result) *bool { return &r.Parties })
	assert.True(t, check(due, func(p []cep.Party) { p[1].Weight, p[2].Weight = 111, 9 }).Met(), "111 of 1110")
	failsOnly(check(due, func(p []cep.Party) { p[1].Weight, p[2].Weight = 112, 8 }), actorCap)
	failsOnly(check(due, func(p []cep.Party) {
		for i := range 11 {
			p[i].Actor = "one"
		}
	}), actorCap)
	failsOnly(check(due, func(p []cep.Party) { p[0].Weight, p[4].Weight = 100, 100 }), clusterCap)
	failsOnly(check(due, func(p []cep.Party) {
		for i := range 12 {
			p[i].Cluster, p[i].Weight = "cluster-0", 0
		}
	}), clusterCap)
	assert.True(t, check(due, func(p []cep.Party) {
		for i := range p {
			p[i].Weight = math.MaxUint64
		}
	}).Met(), "sums do not overflow")

	r, err := cep.Check(cep.Testnet(), nil, start, due)
	require.NoError(t, err)
	assert.Equal(t, cep.Result{Elapsed: true}, r)
}

func TestBadInput(t *testing.T) {
	_, err := cep.Check(cep.Params{}, nil, start, due)
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
	_, err = cep.Check(cep.Testnet(), nil, time.Time{}, due)
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
	for _, party := range []cep.Party{{}, {ID: "party-0"}, {ID: "new", Qualified: true}} {
		_, err = cep.Check(cep.Testnet(), append(spread(12, 3), party), start, due)
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
	}
}
