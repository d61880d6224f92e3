package e2e

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
	"github.com/molt-go/molt/moltua/moltuatest"
)

var roomPrices = map[string]aae.Amount{"rooms/single": "120", "rooms/suite": "900"}

// gatedHotel answers each task with the reason of its decision.
func gatedHotel(sim *moltsim.Profile, verifier *aae.Verifier) (http.Handler, error) {
	book := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_ = moltua.WriteAnswer(w, moltprotocol.TextAnswer(string(aae.Allowed)))
	})
	gate, err := aae.NewGate(aae.GateConfig{
		Verifier: verifier,
		Call: func(_ *http.Request, body []byte) (call aae.Call, err error) {
			task, err := moltprotocol.ParseTask(body)
			if err == nil {
				err = json.Unmarshal(task.Message.Parts[0].Data, &call)
			}
			// The hotel says what this handler does and what it costs.
			call.Action, call.Amount, call.Currency = "book", cmp.Or(roomPrices[call.Resource], "unknown"), "EUR"
			return call, err
		},
		Presenter: func(r *http.Request, key ed25519.PublicKey) bool {
			delivery, _ := moltua.FromContext(r.Context())
			return delivery.CallerOwns(key)
		},
		Deny: func(w http.ResponseWriter, _ *http.Request, denial *aae.Denial) {
			_ = moltua.WriteAnswer(w, moltprotocol.TextAnswer(string(denial.Reason)))
		},
	})
	if err != nil {
		return nil, err
	}
	return moltua.Middleware(sim)(gate.Middleware(book)), nil
}

// One key is both the agent's number and its DID, so its delivery proves it to the gate.
func TestAGateBehindACarrier(t *testing.T) {
	carrier := moltuatest.NewCarrier()
	principal, err := did.GenerateSigner()
	require.NoError(t, err)
	agent, err := did.NewSigner(carrier.Caller.PrivateKey, "")
	require.NoError(t, err)
	envelope, err := aae.New(aae.Terms{
		Mandate:     aae.Mandate{Purpose: []string{"commerce"}, AllowedActions: []string{"book"}},
		Constraints: aae.Constraints{Limits: aae.Limits{ApprovalThreshold: "500", Currency: "EUR"}},
		Validity: aae.Validity{
			Issuer: principal.DID(), HolderBinding: agent.DID(), IssuedAt: time.Now(), ExpiresAt: time.Now().Add(time.Hour),
			RevocationEndpoint: "https://registry.example/revocation/{id}",
		},
	})
	require.NoError(t, err)
	credential, err := aae.IssueCredential(principal, envelope)
	require.NoError(t, err)

	revoked, score := new(revocation.List), 72.4
	verifier, err := aae.NewVerifier(aae.Config{
		Principals: []string{principal.DID()}, Resolver: did.NewStatic(principal.Document(), agent.Document()), Revocation: revoked,
		MinScore: 60, Score: func(context.Context, string) (*float64, error) { return &score, nil },
	})
	require.NoError(t, err)
	hotel, err := gatedHotel(carrier.SIM, verifier)
	require.NoError(t, err)
	ask := func(room string) string {
		part, err := moltprotocol.DataPart(aae.Call{Credentials: []json.RawMessage{credential}, Resource: room, Amount: "1"})
		require.NoError(t, err)
		task := moltua.NewTask("text", part)
		task.ID = artifact.GenerateID() // or an equal delivery would be a replay
		body, err := json.Marshal(task)
		require.NoError(t, err)
		w := httptest.NewRecorder()
		hotel.ServeHTTP(w, carrier.Deliver(body))
		return moltprotocol.ParseAnswer(w.Body.Bytes()).Parts[0].Text
	}

	assert.Equal(t, "allowed", ask("rooms/single"))
	assert.Equal(t, "denied:limit_exceeded", ask("rooms/suite"))
	assert.Equal(t, "denied:limit_exceeded", ask("rooms/attic"))

	honest := carrier.Caller
	carrier.Caller = moltuatest.NewCarrier().Caller
	assert.Equal(t, "denied:holder_binding_mismatch", ask("rooms/single"))
	carrier.Caller, carrier.Attestation = honest, moltprotocol.AttestationB
	assert.Equal(t, "denied:holder_binding_mismatch", ask("rooms/single"), "only attestation A proves a caller")

	carrier.Attestation, score = moltprotocol.AttestationA, 59
	assert.Equal(t, "denied:counterparty_score_insufficient", ask("rooms/single"))
	issued, err := artifact.Peek(credential)
	require.NoError(t, err)
	revoked.Revoke(issued.ID, revocation.IssuerRevocation, time.Now())
	assert.Equal(t, "denied:credential_revoked", ask("rooms/single"))
}
