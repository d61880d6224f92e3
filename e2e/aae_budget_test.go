package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/e2e/internal/testdb"
	tr "github.com/molt-go/molt/e2e/internal/testregistry"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry"
)

const budgetService = "https://hotel.example"

// A budgetHolder is an agent, its envelope and the chain that leads to it.
type budgetHolder struct {
	signer   *did.Signer
	envelope *aae.Envelope
	chain    []json.RawMessage
}

// A budgetReplica is a gate with a connection pool of its own. It reserves the
// price in the query, and answers with the reservation.
type budgetReplica struct {
	*aae.Verifier
	handler http.Handler
}

func newBudgetReplica(t *testing.T, url, principal string, documents did.Resolver) budgetReplica {
	verifier := tr.Must(aae.NewVerifier(aae.Config{
		Principals: []string{principal}, Resolver: documents, Revocation: revocation.SkipChecks(),
		State: tr.Must(registry.NewState(t.Context(), testdb.Open(t, url)))(t),
	}))(t)
	gate := tr.Must(aae.NewGate(aae.GateConfig{Verifier: verifier, URL: budgetService, Call: func(r *http.Request, _ []byte) (aae.Call, error) {
		return aae.Call{Action: "book", Amount: aae.Amount(r.FormValue("price")), Currency: "USD", Reserve: true}, nil
	}}))(t)
	return budgetReplica{verifier, gate.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		grant, _ := aae.FromContext(r.Context())
		_, _ = io.WriteString(w, grant.Reservation)
	}))}
}

func (r budgetReplica) RoundTrip(request *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	r.handler.ServeHTTP(w, request)
	return w.Result(), nil
}

// book returns the reservation, or "" if a budget is used up.
func (r budgetReplica) book(t *testing.T, h budgetHolder, price string) string {
	transport := tr.Must(aae.NewTransport(aae.TransportConfig{URL: budgetService, Credentials: h.chain, Signer: h.signer, Base: r}))(t)
	response, err := (&http.Client{Transport: transport}).Post(budgetService+"/book?price="+price, "", nil)
	require.NoError(t, err)
	defer response.Body.Close()
	body := string(tr.Must(io.ReadAll(response.Body))(t))
	if response.StatusCode != http.StatusOK {
		assert.Contains(t, body, `"rule":"constraints.limits.totalBudget"`)
		return ""
	}
	return body
}

func TestABudgetHoldsAcrossReplicas(t *testing.T) {
	testdb.Each(t, func(t *testing.T, url string) {
		documents := did.NewStatic()
		newSigner := func() *did.Signer {
			signer := tr.Must(did.GenerateSigner())(t)
			documents.Put(signer.Document())
			return signer
		}
		const endpoint = "https://registry.example/revocation/{id}"
		principal, parent := newSigner(), budgetHolder{signer: newSigner()}
		parent.envelope = tr.Must(aae.New(aae.Terms{
			Mandate:     aae.Mandate{Purpose: []string{"commerce"}, AllowedActions: []string{"book"}, Delegation: aae.Delegation{Allowed: true, MaxSubAgents: 4, MaxDepth: 1}},
			Constraints: aae.Constraints{Limits: aae.Limits{TotalBudget: "100", Currency: "USD"}},
			Validity: aae.Validity{
				Issuer: principal.DID(), HolderBinding: parent.signer.DID(), IssuedAt: time.Now(), ExpiresAt: time.Now().Add(time.Hour), RevocationEndpoint: endpoint,
			},
		}))(t)
		parent.chain = []json.RawMessage{tr.Must(aae.IssueCredential(principal, parent.envelope))(t)}
		holders := []budgetHolder{parent}
		for _, total := range []aae.Amount{"100", "100", "100", "7"} {
			child := budgetHolder{signer: newSigner()}
			child.envelope = tr.Must(parent.envelope.Delegate(child.signer.DID(), time.Now(), func(terms *aae.Terms) {
				terms.Validity.RevocationEndpoint, terms.Constraints.Limits.TotalBudget = endpoint, total
			}))(t)
			child.chain = []json.RawMessage{parent.chain[0], tr.Must(aae.IssueCredential(parent.signer, child.envelope))(t)}
			holders = append(holders, child)
		}
		replicas := []budgetReplica{newBudgetReplica(t, url, principal.DID(), documents), newBudgetReplica(t, url, principal.DID(), documents)}

		// hundred books through every holder on both replicas at once, and returns the reservations.
		hundred := func(price string) (made []string, bySmallest int) {
			var wg sync.WaitGroup
			var reservations [100]string
			for i := range reservations {
				wg.Go(func() { reservations[i] = replicas[i%2].book(t, holders[i%5], price) })
			}
			wg.Wait()
			for i, id := range reservations {
				if id == "" {
					continue
				}
				made = append(made, id)
				if i%5 == 4 {
					bySmallest++
				}
			}
			return made, bySmallest
		}
		made, bySmallest := hundred("3.3")
		require.Len(t, made, 30)
		assert.LessOrEqual(t, bySmallest, 2)

		// Both replicas try to end each reservation: ten fail, and twenty cost 2.45.
		var wg sync.WaitGroup
		for i, id := range made {
			var errs [2]error
			var both sync.WaitGroup
			for j, replica := range replicas {
				both.Go(func() {
					if i < 10 {
						errs[j] = replica.Release(t.Context(), id)
					} else {
						errs[j] = replica.Settle(t.Context(), id, "2.45")
					}
				})
			}
			wg.Go(func() {
				both.Wait()
				assert.ElementsMatch(t, []error{nil, aae.ErrNoReservation}, errs[:], fmt.Sprint("reservation ", i))
			})
		}
		wg.Wait()
		made, _ = hundred("1")
		assert.Len(t, made, 51)

		restarted := newBudgetReplica(t, url, principal.DID(), documents)
		assert.Empty(t, restarted.book(t, parent, "0.01"))
		require.NoError(t, restarted.Release(t.Context(), made[0]))
		assert.NotEmpty(t, replicas[0].book(t, parent, "1"))
	})
}
