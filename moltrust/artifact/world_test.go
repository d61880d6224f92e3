package artifact_test

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/trusttest"
	"github.com/molt-go/molt/moltrust/proof"
	"github.com/molt-go/molt/moltrust/revocation"
)

func TestMain(m *testing.M) { testenv.Main(m) }

const (
	day    = 24 * time.Hour
	travel = "moltrust/travel"
	someID = "550e8400-e29b-41d4-a716-446655440000"
)

// world is a few parties, and a verifier that knows them.
type world struct {
	*artifact.Verifier
	t                                           testing.TB
	clock                                       trusttest.Clock
	docs                                        did.Static
	revoked                                     revocation.List
	principal, agent, hotel, registry, provider *did.Signer
	opts                                        []artifact.Option
}

func newWorld(t testing.TB, opts ...artifact.Option) *world {
	w := &world{t: t}
	w.opts = append([]artifact.Option{artifact.WithClock(w.clock.Now)}, opts...)
	w.principal, w.agent, w.hotel, w.registry, w.provider = w.join("principal"), w.join("agent"), w.join("hotel"), w.join("registry"), w.join("provider")
	w.reconfigure(func(*artifact.Config) {})
	return w
}

func (w *world) join(name string) *did.Signer {
	signer := trusttest.Signer(w.t, name)
	w.docs.Put(signer.Document())
	return signer
}

func (w *world) reconfigure(change func(*artifact.Config)) {
	c := artifact.Config{Resolver: &w.docs, Revocation: &w.revoked, Registry: w.registry.DID(), Providers: []string{w.provider.DID()}, Clock: w.clock.Now}
	change(&c)
	var err error
	w.Verifier, err = artifact.NewVerifier(c)
	require.NoError(w.t, err)
}

func (w *world) must(data []byte, err error) []byte {
	w.t.Helper()
	require.NoError(w.t, err)
	return data
}

func (w *world) grant(subject *did.Signer, actions ...string) artifact.Authorization {
	return artifact.Authorization{Subject: subject.DID(), Actions: actions, Vertical: travel, ExpiresAt: w.clock.Now().Add(30 * day)}
}

func (w *world) authorize(issuer *did.Signer, a artifact.Authorization) []byte {
	w.t.Helper()
	return w.must(artifact.IssueAuthorization(issuer, a, w.opts...))
}

func (w *world) verified(data []byte) artifact.Verified[artifact.Authorization] {
	w.t.Helper()
	v, err := w.VerifyAuthorization(w.t.Context(), data)
	require.NoError(w.t, err)
	return v
}

func (w *world) booking() artifact.Interaction {
	return artifact.Interaction{
		Session: "booking-1", Outcome: artifact.OutcomeCompleted, Extra: extra("room", "7"),
		Initiator: artifact.Party{Vertical: travel}, Responder: artifact.Party{DID: w.hotel.DID(), Vertical: "acme/hotels"},
	}
}

func (w *world) propose(in artifact.Interaction) (artifact.Verified[artifact.Proposal], []byte) {
	w.t.Helper()
	data, record, err := artifact.ProposeInteraction(w.agent, in, "two nights", w.opts...)
	require.NoError(w.t, err)
	proposal, err := w.VerifyProposal(w.t.Context(), data)
	require.NoError(w.t, err)
	return proposal, record
}

func (w *world) endorsement() artifact.Endorsement {
	evidence, err := artifact.SummarizeEvidence(someID)
	require.NoError(w.t, err)
	return artifact.Endorsement{Subject: w.agent.DID(), Vertical: travel, Weight: 0.8, Evidence: evidence}
}

func (w *world) identity() artifact.Identity {
	return artifact.Identity{
		Subject: w.principal.DID(), Provider: "Example KYC", Jurisdiction: "CH", VerifiedAt: w.clock.Now().Add(-day),
		Status: revocation.Location{List: "https://registry.example/list", Index: 7},
	}
}

func (w *world) violation() artifact.Violation {
	return artifact.Violation{
		Agent: w.agent.DID(), Principal: w.principal.DID(), Type: artifact.ViolationSybil, InteractionID: someID, Description: "A ring", AdjudicatorReference: "case-17",
	}
}

func (w *world) membership() artifact.Credential {
	return artifact.Credential{
		Types: []string{"Membership"}, Contexts: []string{"https://club.example/v1"},
		Subject: json.RawMessage(`{"level":"gold"}`), ExpiresAt: w.clock.Now().Add(day),
	}
}

func extra(name, value string) map[string]json.RawMessage {
	return map[string]json.RawMessage{name: json.RawMessage(value)}
}

// sample is an artifact, and who made the signature under which member.
type sample struct {
	data   []byte
	signer *did.Signer
	member string
}

// samples returns one artifact of every kind.
func (w *world) samples() map[string]sample {
	a := w.grant(w.agent, artifact.ActionTransact, "acme/book")
	a.Constraints, a.Extra, a.SubjectExtra = json.RawMessage(`{"max":2000}`), extra("note", `["Zürich",{"a":null}]`), extra("tag", "true")
	a.Envelope = json.RawMessage(`{"validity":{"revocationEndpoint":"https://registry.example/envelope"}}`)
	a.Status.Endpoint = "https://registry.example/revocation/{id}"
	proposal, _ := w.propose(w.booking())
	reversal := artifact.Reversal{RecordID: someID, AdjudicatorReference: "appeal-3"}
	return map[string]sample{
		"authorization": {w.authorize(w.principal, a), w.principal, "proof"},
		"endorsement":   {w.must(artifact.IssueEndorsement(w.hotel, w.endorsement(), w.opts...)), w.hotel, "proof"},
		"identity":      {w.must(artifact.IssueIdentity(w.provider, w.identity(), w.opts...)), w.provider, "proof"},
		"credential":    {w.must(artifact.IssueCredential(w.hotel, w.membership(), w.opts...)), w.hotel, "proof"},
		"bilateral":     {w.must(artifact.Countersign(w.hotel, proposal, w.opts...)), w.hotel, "proofResponder"},
		"one-sided":     {w.must(artifact.SignOneSided(w.agent, proposal, w.opts...)), w.agent, "proofInitiator"},
		"violation":     {w.must(artifact.IssueViolation(w.registry, w.violation(), w.opts...)), w.registry, "registrySignature"},
		"reversal":      {w.must(artifact.IssueReversal(w.registry, reversal, w.opts...)), w.registry, "registrySignature"},
	}
}

// resigned returns the sample with one member changed, validly signed.
func (w *world) resigned(s sample, path string, value any) []byte {
	w.t.Helper()
	unsigned := trusttest.Edit(w.t, s.data, s.member, trusttest.Remove{})
	return w.must(proof.Sign(s.signer, trusttest.Edit(w.t, unsigned, path, value), proof.WithMember(s.member)))
}
