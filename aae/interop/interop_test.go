package interop_test

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/interop"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/testvectors"
)

func Example() {
	fmt.Println(interop.APSGrade(72.4))
	// Output: 2
}

func TestQntmFacets(t *testing.T) {
	cases, err := testvectors.Load[testvectors.AAEEnvelope]()
	require.NoError(t, err)
	complete, err := aae.Parse(cases[0].Envelope)
	require.NoError(t, err)
	data, err := json.Marshal(interop.QntmFacets(complete))
	require.NoError(t, err)
	assert.JSONEq(t, `{
		"scope": {"purpose": ["commerce", "data_read"],
			"allowedActions": ["https://moltrust.ch/actions/transact", "https://moltrust.ch/actions/query/**"],
			"deniedActions": ["https://moltrust.ch/actions/query/admin/*"]},
		"spend": {"limit": 500, "currency": "USDC"}, "time": 86400, "reputation": 40, "reversibility": true
	}`, string(data))

	terms := complete.Terms()
	terms.Constraints.Obligations.RequireHumanApprovalAbove, terms.Constraints.Duration.TTL = "99.5", aae.Int(60)
	terms.Mandate.Delegation.Allowed = false
	stricter, err := aae.New(terms)
	require.NoError(t, err)
	f := interop.QntmFacets(stricter)
	assert.Equal(t, []any{aae.Amount("99.5"), 60, false}, []any{f.Spend.Limit, f.Time, f.Reversibility})
	assert.Zero(t, interop.QntmFacets(nil))
}

func TestAPSGrade(t *testing.T) {
	for score, want := range map[float64]int{0: 0, 24.9: 0, 25: 1, 49.9: 1, 50: 2, 74.9: 2, 75: 3, 100: 3, 101: 0, -30: 0, math.NaN(): 0} {
		assert.Equal(t, want, interop.APSGrade(score), score)
	}
}

func TestOutcomeHash(t *testing.T) {
	got, err := interop.OutcomeHash("<é>", "allowed")
	require.NoError(t, err)
	assert.Equal(t, fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(`{"action_ref":"<é>","outcome":"allowed"}`))), got)
	for _, ref := range []string{"", "\xff", string(make([]byte, 1<<20))} {
		_, err := interop.OutcomeHash(ref, "allowed")
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
	}
}
