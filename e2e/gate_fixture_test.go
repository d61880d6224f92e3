package e2e

import (
	"crypto/ed25519"
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/jws"
	"github.com/molt-go/molt/carrier/sqlreplay"
	"github.com/molt-go/molt/e2e/internal/testdb"
	tr "github.com/molt-go/molt/e2e/internal/testregistry"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry"
)

// gateRecord is a fixture's written.json.
type gateRecord struct {
	At time.Time
	// Documents are those of the principal, the agent and the sub-agent.
	Documents []*did.Document
	// Chain gives the agent 100 USD, of which it has passed 40 to the sub-agent.
	Chain []json.RawMessage
	// Reservation is the sub-agent's, of 25.50 USD. The agent has spent 50.
	Reservation string
	// JWS gives the agent another 100 USD, of which it has spent 99.
	JWS string
}

// A storedGate decides as of its record's day, since an envelope lasts for hours.
type storedGate struct {
	gateRecord
	*aae.Verifier
	jws *jws.Verifier
}

func openGate(t *testing.T, database string, was gateRecord) storedGate {
	state := tr.Must(registry.NewState(t.Context(), testdb.Open(t, database)))(t)
	principals, documents := []string{was.Documents[0].ID}, did.NewStatic(was.Documents...)
	clock := func() time.Time { return was.At }
	return storedGate{
		was,
		tr.Must(aae.NewVerifier(aae.Config{Principals: principals, Resolver: documents, Revocation: revocation.SkipChecks(), State: state, Clock: clock}))(t),
		tr.Must(jws.NewVerifier(jws.Config{Audience: budgetService, Principals: principals, Resolver: documents, Revocation: revocation.SkipChecks(), State: state, Clock: clock}))(t),
	}
}

// book spends as the agent if depth is 1, and as the sub-agent if it is 2.
func (g storedGate) book(t *testing.T, depth int, amount aae.Amount) (*aae.Grant, error) {
	call := aae.Call{Credentials: g.Chain[:depth], Action: "book", Amount: amount, Currency: "USD", Reserve: depth == 2}
	return g.Authorize(t.Context(), call, func(ed25519.PublicKey) bool { return true })
}

func (g storedGate) bookWithJWS(t *testing.T, amount aae.Amount) error {
	presented := jws.Presentation{Envelope: g.JWS, Presenter: g.Documents[1].ID}
	_, err := g.jws.Authorize(t.Context(), presented, jws.Action{Name: "book", Value: amount, Currency: "USD", RailVerified: true})
	return err
}

// The folders hold a service's own database, with the ledger of its gate and its replay
// guard, and the envelopes that the ledger counts. What was spent must stay spent.
func TestGateStateOfVersion2(t *testing.T) {
	testdb.Each(t, func(t *testing.T, url string) {
		dir, database := openFixture(t, "gate-v2", "gate", url)
		g := openGate(t, database, readFixtureJSON[gateRecord](t, dir, "written.json"))
		leftFor := func(depth int, all aae.Amount) {
			t.Helper()
			_, err := g.book(t, depth, all)
			require.NoError(t, err)
			_, err = g.book(t, depth, "0.01")
			assert.ErrorContains(t, err, "limit_exceeded")
		}
		leftFor(2, "14.50")
		require.NoError(t, g.Settle(t.Context(), g.Reservation, "20"))
		assert.ErrorIs(t, g.Release(t.Context(), g.Reservation), aae.ErrNoReservation)
		leftFor(1, "15.50")

		assert.ErrorContains(t, g.bookWithJWS(t, "1.01"), "total_budget_exceeded")
		assert.NoError(t, g.bookWithJWS(t, "1"))

		guard := tr.Must(sqlreplay.New(t.Context(), testdb.Open(t, database)))(t)
		assert.ErrorIs(t, guard.Remember(t.Context(), "seen", g.At, g.At.Add(time.Minute)), moltprotocol.ErrReplayed)
		assert.NoError(t, guard.Remember(t.Context(), "unseen", g.At, g.At.Add(time.Minute)))
	})
}
