package registry_test

import (
	"crypto/rand"
	"math/big"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/aaetest"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/internal/aaestate"
)

func TestStateIsALedger(t *testing.T) {
	db := newDB(t)
	ledger, ok := must(registry.NewState(t.Context(), db))(t).(aae.Ledger)
	require.True(t, ok)
	require.NoError(t, aaetest.TestLedger(t.Context(), ledger))

	later := time.Now().Add(24 * time.Hour)
	for range 10 {
		must(ledger.Charge(t.Context(), later, aae.Bill{
			Amount: new(big.Rat), Budgets: []aae.Budget{{Key: rand.Text(), Limit: new(big.Rat), Expires: later.Add(time.Hour)}},
			Reservation: rand.Text(), ReservedUntil: later.Add(time.Hour), Owner: "a",
		}))(t)
	}
	for _, table := range []string{"aae_totals", "aae_reservations", "aae_shares"} {
		var expired int
		require.NoError(t, db.QueryRow("SELECT COUNT(*) FROM "+table+" WHERE expires_at < $1", later.UnixMicro()).Scan(&expired))
		assert.Zero(t, expired, table)
	}
}

func TestStateGivesEachOwnerAShare(t *testing.T) {
	ledger, now := must(aaestate.Open(t.Context(), newDB(t), 20))(t), time.Now()
	fill := func(owner string) (taken int) {
		for ; taken < 100; taken++ {
			_, err := ledger.Take(t.Context(), now, []aae.Claim{{Key: rand.Text(), Limit: 1, Expires: now.Add(time.Hour), Owner: owner}})
			if err != nil {
				require.ErrorIs(t, err, aae.ErrStateFull)
				break
			}
		}
		return taken
	}
	seat := []aae.Claim{{Key: "seats", Member: "x", Limit: 1, Expires: now.Add(time.Hour), Owner: "seated"}}
	for range 30 {
		must(ledger.Take(t.Context(), now, seat))(t)
		bill := aae.Bill{
			Claims: []aae.Claim{{Key: "once", Limit: 1, Expires: now.Add(time.Hour), Owner: "honest"}},
			Amount: new(big.Rat), Reservation: rand.Text(), ReservedUntil: now.Add(time.Hour), Owner: "honest",
		}
		must(ledger.Charge(t.Context(), now, bill))(t)
		require.NoError(t, ledger.Release(t.Context(), now, bill.Reservation))
	}
	assert.Equal(t, 10, fill("rogue/puppet"))
	assert.Equal(t, 5, fill("rogue/other puppet"))
	assert.Equal(t, 5, fill("rogue"))
	assert.Equal(t, 20, fill("honest"), "what was released takes up nothing")
	assert.Equal(t, 19, fill("seated"), "a member's place counts once")
	now = now.Add(time.Hour + time.Hour/8)
	assert.Equal(t, 20, fill("rogue"))
}
