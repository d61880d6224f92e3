package main

import (
	"encoding/json"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/proof"
)

func (w *trustWorld) propose(from, to registered, flags ...string) string {
	return w.save(append([]string{"proof", "propose", "--key", from.key, "--responder", to.did, "--vertical", "moltrust/travel"}, flags...)...)
}

func (w *trustWorld) proof(from, to registered, flags ...string) string {
	return w.save("proof", "countersign", "--key", to.key, w.propose(from, to, flags...))
}

func (w *trustWorld) submitArgs(proof string) []string {
	return []string{"proof", "submit", "--registry-url", w.url, proof}
}

func (w *trustWorld) edited(path, old, replacement string) string {
	require.Contains(w, w.read(path), old)
	return tempFile(w.T, "edited.json", strings.ReplaceAll(w.read(path), old, replacement))
}

func (w *trustWorld) revocations() (n int) {
	for _, err := range w.registry.Client().Revocations(w.Context()) {
		require.NoError(w, err)
		n++
	}
	return n
}

func TestFromRegistrationToAScore(t *testing.T) {
	w := newTrustWorld(t)
	hotel := w.agent()
	fetch := []string{"did", "score", hotel.did, "--registry-url", w.url}
	var guest registered
	var endorsement string
	for i := range 3 {
		assert.Contains(t, w.ok(fetch...), "score      withheld")
		assert.Equal(t, 1, molt(t, append(fetch, "--min-score", "0")...).status)
		guest = w.agent()
		proof := w.proof(guest, hotel)
		assert.Contains(t, w.ok(w.verifyArgs(proof)...), "both parties")
		id := w.ok(w.submitArgs(proof)...)

		// Both parties replace their keys before the endorsement.
		guest, hotel = w.rotated(guest), w.rotated(hotel)
		endorsement = w.save("endorse", "--key", guest.key, "--evidence", []string{proof, id, tempFile(t, "proof.id", id+"\n")}[i])
		assert.Contains(t, w.ok(w.verifyArgs(endorsement)...), "endorses "+hotel.did+" in moltrust/travel")
	}
	assert.Regexp(t, `score      \d+\.\d \(grade \w\)\nendorsers  3`, w.ok(append(fetch, "--min-score", "20")...))
	assert.Equal(t, 1, molt(t, append(fetch, "--min-score", "99")...).status)
	saved := w.save("did", "score", "--key", hotel.key, "--json")
	assert.Contains(t, w.ok("credential", "verify", saved, "--registry-url", w.url), "with 3 endorsers")

	w.ok("credential", "revoke", "--key", guest.key, w.idIn(endorsement))
	assert.Contains(t, w.ok(fetch...), "score      withheld")
}

func TestCountersignShowsAndChecksWhatItSigns(t *testing.T) {
	w := newTrustWorld(t)
	guest, hotel := w.agent(), w.agent()
	record := filepath.Join(t.TempDir(), "record.json")
	proposal := w.propose(guest, hotel, "--outcome", "failed", "--session", "7\noutcome    completed", "--summary", "No room", "--record", record)
	assert.NotContains(t, w.read(proposal), "No room")
	shown := w.ok("proof", "show", proposal, "--record", record, "--registry-url", w.url)
	for _, want := range []string{"the initiator (a proposal)", guest.did, "\noutcome    failed", `"No room"`} {
		assert.Contains(t, shown, want)
	}
	assert.NotContains(t, shown, "\noutcome    completed")

	sign := func(flags ...string) []string {
		return append([]string{"proof", "countersign", "--key", hotel.key, "--outcome", "failed"}, flags...)
	}
	w.fails("give --outcome failed", sign(proposal, "--outcome", "completed")...)
	w.fails("the initiator is", sign(proposal, "--initiator", hotel.did)...)
	w.fails("the session is", sign(proposal, "--session", "8")...)
	w.fails("your vertical", sign(proposal, "--vertical", "a/b")...)
	w.fails("--initiator is empty", sign(proposal, "--initiator", "")...)
	w.fails("to countersign", sign(proposal, "--key", guest.key)...)
	w.fails("not the outcome record", sign(proposal, "--record", w.edited(record, "No room", "Fine"))...)
	w.fails("bad signature", sign(w.edited(proposal, "moltrust/travel", "moltrust/other"))...)
	w.fails("no interaction proof", sign(record)...)

	got := moltWithInput(t, w.read(proposal), sign("-", "--record", record, "--initiator", guest.did)...)
	require.Zero(t, got.status, got.stderr)
	assert.Equal(t, shown+"\n", got.stderr)
	proof := tempFile(t, "proof.json", got.stdout)
	assert.Contains(t, w.ok("proof", "show", proof, "--registry-url", w.url, "--json"), `"signed_by": "both"`)
	w.fails("finished already", sign(proof)...)

	w.fails("molt proof show", w.verifyArgs(proposal)...)
	w.fails("molt proof countersign", w.submitArgs(proposal)...)
	propose := []string{"proof", "propose", "--key", guest.key, "--responder", hotel.did, "--vertical", "a/b", "--summary", "Again"}
	w.fails("needs --record", propose...)
	w.fails("a new name", append(propose, "--record", record)...)
	assert.Contains(t, w.read(record), "No room")
}

func TestCountersignAsksBeforeSigningExtraMembers(t *testing.T) {
	w := &trustWorld{T: t}
	responder := newDIDOwner(t)
	initiator, err := did.GenerateSigner()
	require.NoError(t, err)
	document, err := initiator.Document().MarshalJSON()
	require.NoError(t, err)
	proposal, _, err := artifact.ProposeInteraction(initiator, artifact.Interaction{
		Session: "s", Initiator: artifact.Party{Vertical: "a/b"}, Responder: artifact.Party{DID: responder.did, Vertical: "a/b"},
		Outcome: artifact.OutcomeCompleted, Extra: map[string]json.RawMessage{"owes": json.RawMessage("100")},
	}, "")
	require.NoError(t, err)
	sign := []string{"proof", "countersign", "--key", responder.key, tempFile(t, "p.json", string(proposal))}
	w.fails("--document", sign...)
	sign = append(sign, "--document", tempFile(t, "did.json", string(document)))
	w.fails(`extra      "owes": 100`, sign...)
	assert.Contains(t, w.ok(append(sign, "--accept-extra")...), "proofResponder")

	// The signature also covers what lies inside the members that the specification defines.
	for want, edit := range map[string][2]string{
		`"responder.owes": 100`:      {`"responder":{`, `"responder":{"owes":100,`},
		`"initiator.owes": 100`:      {`"initiator":{`, `"initiator":{"owes":100,`},
		`"proofInitiator.owes": 100`: {`"proofInitiator":{`, `"proofInitiator":{"owes":100,`},
		`"@context": [`:              {`"https://moltrust.ch/ns/interaction/v1"`, `["https://moltrust.ch/ns/interaction/v1",{"completed":"owes"}]`},
	} {
		var members map[string]json.RawMessage
		require.NoError(t, json.Unmarshal(proposal, &members))
		delete(members, "owes")
		delete(members, "proofInitiator")
		unsigned, err := json.Marshal(members)
		require.NoError(t, err)
		signed, err := proof.Sign(initiator, []byte(strings.Replace(string(unsigned), edit[0], edit[1], 1)), proof.WithMember("proofInitiator"))
		require.NoError(t, err)
		if !strings.Contains(string(signed), `"owes"`) {
			signed = []byte(strings.Replace(string(signed), edit[0], edit[1], 1))
		}
		sign[4] = tempFile(t, "p.json", string(signed))
		w.fails("extra      "+want, sign...)
	}
}

func TestProofSubmit(t *testing.T) {
	w := newTrustWorld(t)
	guest, hotel := w.rotated(w.agent()), w.agent()
	proposal := w.propose(guest, hotel)
	id := w.idIn(proposal)
	w.fails("only its initiator", "proof", "one-sided", "--key", hotel.key, proposal)
	oneSided := w.save("proof", "one-sided", "--key", guest.key, "--offline", proposal)
	assert.Contains(t, w.ok(w.verifyArgs(oneSided)...), "the initiator alone")
	w.interrupted("/interaction/proof", w.submitArgs(oneSided)...)
	both := w.save("proof", "countersign", "--key", hotel.key, proposal)
	for _, proof := range []string{oneSided, both, both, oneSided} {
		assert.Equal(t, id, w.ok("proof", "submit", "--key", guest.key, proof))
	}
	var onRecord []bool
	for proof, err := range w.registry.Client().Proofs(t.Context(), hotel.did) {
		require.NoError(t, err)
		onRecord = append(onRecord, proof.Claims().OneSided)
	}
	assert.Equal(t, []bool{false}, onRecord)

	w.fails("keeps another proof", w.submitArgs(w.proof(guest, hotel, "--id", id))...)
	w.fails("72 hours", w.submitArgs(w.proof(guest, hotel, "--at", time.Now().Add(-80*time.Hour).Format(time.RFC3339)))...)
	stranger := newDIDOwner(t)
	w.fails("molt did register", w.submitArgs(w.save("proof", "one-sided", "--key", guest.key, w.propose(guest, registered{did: stranger.document})))...)
	w.fails("--registry-url", "proof", "submit", both)
}

func TestEndorse(t *testing.T) {
	w := newTrustWorld(t)
	guest, hotel, other := w.agent(), w.agent(), w.agent()
	proof := w.proof(hotel, guest, "--responder-vertical", "moltrust/shopping")
	endorse := func(flags ...string) []string { return append([]string{"endorse", "--key", guest.key}, flags...) }

	w.interrupted("/skill/endorse", endorse("--evidence", proof)...)
	first := w.save(endorse("--evidence", proof)...)
	assert.Zero(t, w.revocations(), "the second run superseded nothing")
	assert.Contains(t, w.ok(w.verifyArgs(first)...), "endorses "+hotel.did+" in moltrust/travel with weight 1")
	offline := w.ok("credential", "issue", "endorsement", "--key", guest.key, "--subject", hotel.did, "--vertical", "a/b", "--evidence", proof)
	evidence, err := artifact.SummarizeEvidence(w.idIn(proof))
	require.NoError(t, err)
	assert.Contains(t, offline, evidence.Hash)
	assert.Contains(t, w.read(first), evidence.Hash)

	second := w.save(endorse("--evidence", proof, "--weight", "0.5")...)
	assert.Equal(t, "revoked", refusalOf(t, w.verifyArgs(first)...))
	w.ok("credential", "revoke", "--key", guest.key, second)
	w.ok(w.verifyArgs(w.save(endorse("--evidence", proof, "--weight", "0.5")...))...)

	w.fails("cite a proof", endorse("--subject", hotel.did)...)
	w.fails("no evidence", endorse("--evidence", proof, "--subject", other.did)...)
	w.fails("no evidence", endorse("--evidence", w.proof(hotel, other))...)
	w.fails("bad signature", endorse("--evidence", w.edited(proof, "completed", "partial"))...)
	w.fails("only a proposal", endorse("--evidence", w.propose(guest, hotel))...)
	w.fails("molt proof submit", endorse("--evidence", w.idIn(proof))...)
	w.fails("listed twice", endorse("--evidence", proof, "--evidence", proof)...)
	w.fails("give --vertical", endorse("--evidence", proof, "--evidence", w.proof(guest, hotel, "--responder-vertical", "a/b"))...)
	w.ok(endorse("--basis", "delegation", "--subject", other.did, "--vertical", "a/b")...)
	w.fails("molt did register", endorse("--basis", "delegation", "--subject", newDIDOwner(t).did, "--vertical", "a/b")...)
	w.fails("molt did register", "endorse", "--key", w.newKey(), "--registry-url", w.url, "--basis", "delegation", "--subject", hotel.did, "--vertical", "a/b")
}

func TestASavedScore(t *testing.T) {
	w, other := newTrustWorld(t), newTrustWorld(t)
	a := w.agent()
	require.NoError(t, w.registry.Client().SetBootstrapWeight(t.Context(), a.did, 70))
	saved := w.save("did", "score", "--key", a.key, "--json", "--operator-key", w.operator.PublicKey().String())
	verify := func(file string, flags ...string) []string {
		return append([]string{"credential", "verify", file}, flags...)
	}
	now, later := time.Now().Format(time.RFC3339), time.Now().Add(2*time.Hour).Format(time.RFC3339)

	assert.Contains(t, moltWithInput(t, w.read(saved), w.verifyArgs("-")...).stdout, "TrustScore "+a.did)
	w.fails("which registry", verify(saved)...)
	w.fails("as --at", w.verifyArgs(saved, "--at", later)...)
	assert.Equal(t, "signature", refusalOf(t, other.verifyArgs(saved)...))
	assert.Equal(t, "signature", refusalOf(t, w.verifyArgs(w.edited(saved, `"endorser_count": 0`, `"endorser_count": 9`))...))
	wrong := moltprotocol.GenerateKey().PublicKey().String()
	w.fails("bad signature", w.verifyArgs(saved, "--operator-key", wrong)...)
	w.fails("bad signature", "did", "score", "--key", a.key, "--operator-key", wrong)

	operator := w.save("did", "new", w.operator.PublicKey().String())
	w.ok(verify(saved, "--offline", "--registry", operator, "--document", operator, "--at", now)...)
	rotated := w.save("did", "rotate", operator, w.newKey())
	offline := verify(saved, "--offline", "--registry", rotated)
	assert.Equal(t, "signature", refusalOf(t, offline...))
	assert.Equal(t, "signature", refusalOf(t, append(offline, "--received-at", later)...))
	w.ok(append(offline, "--received-at", time.Now().Add(-time.Minute).Format(time.RFC3339))...)

	w.fails("molt did register", "did", "score", "did:moltrust:0000000000000000", "--registry-url", w.url)
	w.fails("--min-score is", "did", "score", "--key", a.key, "--min-score", "NaN")
	w.ok("did", "deactivate", "--key", a.key)
	w.fails("deactivated", "did", "score", "--key", a.key)
	assert.Equal(t, "revoked", refusalOf(t, w.verifyArgs(saved)...))
	w.ok(verify(saved, "--registry-url", w.url)...)
}

func TestAnOperatorKeyPinsTheDIDOfRegistry(t *testing.T) {
	w := newTrustWorld(t)
	a := w.agent()
	pinned := w.verifyArgs(w.save(grantArgs(a.key, "did:a:b", "--revocable")...), "--operator-key", w.operator.PublicKey().String())
	w.ok(append(pinned, "--registry", w.save("did", "new", w.operator.PublicKey().String()))...)
	w.fails("is the key of", append(pinned, "--registry", a.did)...)
}

func TestAScoreVerifiesOfflineWithTheOperatorsDocument(t *testing.T) {
	w, other := newTrustWorld(t), newTrustWorld(t)
	saved := w.save("did", "score", "--key", w.agent().key, "--json")
	verify := func(registry *trustWorld, flags ...string) []string {
		operator := w.save("did", "operator", "--registry-url", registry.url)
		return append([]string{"credential", "verify", saved, "--offline", "--registry", operator}, flags...)
	}
	assert.Contains(t, w.ok(verify(w)...), "signed by the registry")
	assert.Contains(t, w.ok(verify(w)...), "whether the saved keys are still the registry's")
	assert.Equal(t, "signature", refusalOf(t, verify(other)...))

	// A stale --document must not bring back a key that the trusted file has revoked.
	old := w.save("did", "operator", "--registry-url", w.url)
	rotated := w.save("did", "rotate", old, w.newKey())
	w.ok(verify(w, "--document", old)...)
	w.fails("different documents", "credential", "verify", saved, "--offline", "--registry", rotated, "--document", old)
	w.fails("different documents", "credential", "verify", saved, "--offline", "--registry", old, "--document", rotated)

	computed := textAt([]byte(w.read(saved)), "computed_at")
	w.fails("--at "+computed, verify(w, "--at", time.Now().Add(2*time.Hour).Format(time.RFC3339))...)
	w.ok(verify(w, "--at", computed)...)
	w.fails("molt did operator", "credential", "verify", saved, "--offline")
	w.fails("bad signature", "did", "operator", "--registry-url", w.url, "--operator-key", other.operator.PublicKey().String())
}
