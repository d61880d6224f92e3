package artifact

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/object"
	"github.com/molt-go/molt/moltrust/internal/signing"
	"github.com/molt-go/molt/moltrust/internal/vc"
	"github.com/molt-go/molt/moltrust/revocation"
)

const (
	interactionContext = "https://moltrust.ch/ns/interaction/v1"
	initiatorProof     = "proofInitiator"
	responderProof     = "proofResponder"
	singleSig          = "singleSig"

	maxSummaryLength = 256
	submissionWindow = 72 * time.Hour
)

// Outcome is how an interaction ended.
type Outcome string

// The outcomes of §2.4.
const (
	OutcomeCompleted Outcome = "completed"
	OutcomePartial   Outcome = "partial"
	OutcomeDisputed  Outcome = "disputed"
	OutcomeFailed    Outcome = "failed"
)

// Party is one side of an interaction.
type Party struct{ DID, Vertical string }

// Interaction is the claims of an interaction proof (§2.4).
type Interaction struct {
	// ID is a UUID v4. If it is empty, proposing makes one.
	ID string
	// Session is the application's own name for the exchange. It is required.
	Session string
	// Initiator's DID is the signer's if it is empty.
	Initiator, Responder Party
	// Timestamp is now if zero.
	Timestamp time.Time
	Outcome   Outcome
	// OutcomeHash is "sha256:" and the hash of the outcome record. Proposing sets it.
	OutcomeHash string
	// OneSided means that the responder has not signed. Only [SignOneSided] sets it.
	OneSided bool
	// Extra holds the proof's other members. They are signed like the rest.
	Extra map[string]json.RawMessage
}

// Proposal is an interaction that only its initiator has signed so far. It is
// no evidence, and all that can be done with it is [Countersign] or [SignOneSided].
type Proposal Interaction

// ProposeInteraction is the first of two steps, and is the initiator's. Send
// the proposal to the responder, who calls [Verifier.VerifyProposal] and then
// [Countersign].
//
// record is the outcome record, of which the proof holds only the hash. It has
// the summary, at most 256 characters with no amounts or personal data, and a
// random salt, so that the hash cannot be guessed (§14.3). Keep it, share it
// with the responder, and do not submit it to a registry.
func ProposeInteraction(signer *did.Signer, in Interaction, summary string, opts ...Option) (proposal, record []byte, err error) {
	i := newIssuer(signer, opts)
	if err := i.is("initiator.did", in.Initiator.DID); err != nil {
		return nil, nil, err
	}
	if in.OneSided || in.OutcomeHash != "" {
		return nil, nil, fault.Malformed("", "OneSided and OutcomeHash cannot be set in a proposal")
	}
	if utf8.RuneCountInString(summary) > maxSummaryLength {
		return nil, nil, fault.Malformed("summary", "is longer than %d characters", maxSummaryLength)
	}
	id, timestamp := orNewID(in.ID), object.FormatTime(i.orNow(in.Timestamp))
	outcome, err := object.Build(map[string]any{
		"proofId": id, "timestamp": timestamp, "outcome": string(in.Outcome), "summary": summary, "salt": rand.Text(),
	})
	if err != nil {
		return nil, nil, err
	}
	record = []byte(outcome.Text())
	members := map[string]any{
		"@context": interactionContext, "type": string(KindInteraction), "id": id, "session": in.Session,
		"initiator": map[string]any{"did": signer.DID(), "vertical": in.Initiator.Vertical},
		"responder": map[string]any{"did": in.Responder.DID, "vertical": in.Responder.Vertical},
		"timestamp": timestamp, "outcome": string(in.Outcome), "outcomeHash": hashPrefix + hashHex(record),
	}
	if err := object.Merge(members, in.Extra, initiatorProof, responderProof, singleSig); err != nil {
		return nil, nil, err
	}
	if proposal, err = issue(i, interactionSchema, members, initiatorProof); err != nil {
		return nil, nil, err
	}
	return proposal, record, nil
}

// VerifyProposal verifies the initiator's signature on a proposal. Read its
// claims before you countersign: your signature covers all of it, Extra included.
func (v *Verifier) VerifyProposal(ctx context.Context, data []byte) (Verified[Proposal], error) {
	return verify(ctx, v, data, proposalSchema)
}

// Countersign is the second step, and is the responder's. It returns the
// complete proof, whose second signature covers the first.
func Countersign(signer *did.Signer, proposal Verified[Proposal], opts ...Option) ([]byte, error) {
	i := newIssuer(signer, opts)
	o, err := i.reopen(proposal, "responder.did", proposal.claims.Responder.DID)
	if err != nil {
		return nil, err
	}
	return i.sign(o, responderProof)
}

// SignOneSided is the initiator's way out when the responder does not sign; give
// it at least 300 s. The flag is a signed member, so the initiator signs again.
// A one-sided proof weighs less, and counts for the initiator alone.
func SignOneSided(signer *did.Signer, proposal Verified[Proposal], opts ...Option) ([]byte, error) {
	i := newIssuer(signer, opts)
	o, err := i.reopen(proposal, "initiator.did", proposal.claims.Initiator.DID)
	if err == nil {
		o, err = object.Parse(o.Without(initiatorProof))
	}
	if err == nil {
		o, err = o.With(singleSig, true)
	}
	if err != nil {
		return nil, err
	}
	return i.sign(o, initiatorProof)
}

// reopen returns a proposal for the party that may sign it next.
func (i *issuer) reopen(proposal Verified[Proposal], member, party string) (*object.Object, error) {
	if proposal.text == "" {
		return nil, errNotVerified()
	}
	if err := i.is(member, party); err != nil {
		return nil, err
	}
	return object.Parse(proposal.JSON())
}

// VerifyInteraction verifies a complete or one-sided proof of any age (§3.5).
// Both DIDs have to resolve and be active. It keeps no state: to refuse a
// duplicate id, pass the result to [SeenProofs.Record] or to a store of your own.
func (v *Verifier) VerifyInteraction(ctx context.Context, data []byte) (Verified[Interaction], error) {
	return verify(ctx, v, data, interactionSchema)
}

var interactionSchema = schema[Interaction]{
	kind:   KindInteraction,
	claims: readInteraction,
	proofs: func(o *object.Object, in Interaction, _ *Config) []signedBy {
		first := signedBy{signing.Read(o, initiatorProof, responderProof), in.Initiator.DID}
		switch countersigned := o.Raw(responderProof) != ""; {
		case in.OneSided && countersigned:
			o.Fail(singleSig, "is true, but there is a %s", responderProof)
		case !in.OneSided && !countersigned:
			o.Fail(responderProof, "is missing and %s is not true, so this is only a proposal", singleSig)
		case countersigned:
			return []signedBy{first, {signing.Read(o, responderProof), in.Responder.DID}}
		}
		return []signedBy{first}
	},
}

var proposalSchema = schema[Proposal]{
	kind: KindInteraction,
	claims: func(o *object.Object) (Proposal, terms) {
		in, t := readInteraction(o)
		if in.OneSided || o.Raw(responderProof) != "" {
			o.Fail("", "the proof is finished already, and is no proposal")
		}
		return Proposal(in), t
	},
	proofs: func(o *object.Object, p Proposal, _ *Config) []signedBy {
		return []signedBy{{signing.Read(o, initiatorProof), p.Initiator.DID}}
	},
}

func readInteraction(o *object.Object) (Interaction, terms) {
	requireContext(o, interactionContext)
	party := func(name string) Party {
		p := o.Object(name)
		return Party{p.Checked("did", did.Check), p.Checked("vertical", moltrust.CheckVertical)}
	}
	when := vc.ReadDate(o, "timestamp")
	in := Interaction{
		ID: o.Checked("id", checkUUID), Session: o.String("session"), Initiator: party("initiator"), Responder: party("responder"),
		Timestamp: when.Time, Outcome: object.OneOf(o, "outcome", OutcomeCompleted, OutcomePartial, OutcomeDisputed, OutcomeFailed),
		OutcomeHash: o.String("outcomeHash"), OneSided: o.Bool(singleSig),
	}
	if digits, ok := strings.CutPrefix(in.OutcomeHash, hashPrefix); !ok || checkHashHex(digits) != nil {
		o.Fail("outcomeHash", "is not %s and 64 lower-case hex digits", hashPrefix)
	}
	if in.Initiator.DID == in.Responder.DID {
		o.Fail("responder.did", "is the initiator, which cannot interact with itself")
	}
	// The initiator writes what the responder signs. With a second type, that
	// signature could be moved to "proof" and pass as the responder's credential.
	if len(o.Values("type")) > 1 {
		o.Fail("type", "names more than %s", KindInteraction)
	}
	o.Raw(initiatorProof)
	o.Raw(responderProof)
	in.Extra = o.Unread()
	t := terms{id: in.ID, period: vc.Period{From: when}, refs: []question{
		{"initiator.did", revocation.Ref{Issuer: in.Initiator.DID}}, {"responder.did", revocation.Ref{Issuer: in.Responder.DID}},
	}}
	if in.OneSided {
		t.absent = in.Responder.DID
	}
	return in, t
}

// VerifyOutcome checks that record is the outcome record that the proof commits
// to and agrees with it, and returns its summary.
func (in Interaction) VerifyOutcome(record []byte) (summary string, err error) {
	o, err := object.Parse(record)
	if err != nil {
		return "", err
	}
	if hashPrefix+hashHex([]byte(o.Text())) != in.OutcomeHash {
		return "", fault.New(moltrust.ErrBadSignature, "outcomeHash", "is not the hash of this outcome record")
	}
	object.OneOf(o, "proofId", in.ID)
	object.OneOf(o, "outcome", in.Outcome)
	if !o.Time("timestamp").Equal(in.Timestamp) {
		o.Fail("timestamp", "is not the proof's")
	}
	if summary = o.OptionalString("summary"); utf8.RuneCountInString(summary) > maxSummaryLength {
		o.Fail("summary", "is longer than %d characters", maxSummaryLength)
	}
	if err := o.Err(); err != nil {
		return "", err
	}
	return summary, nil
}

// VerifyOutcome is [Interaction.VerifyOutcome], for a responder that has not
// signed yet.
func (p Proposal) VerifyOutcome(record []byte) (summary string, err error) {
	return Interaction(p).VerifyOutcome(record)
}

// CheckSubmission reports whether a registry may still take the proof: for 72
// hours from its timestamp (§2.11.1).
func (in Interaction) CheckSubmission(now time.Time) error {
	if now.Sub(in.Timestamp) > submissionWindow {
		return fault.New(moltrust.ErrExpired, "timestamp", "%s is more than 72 hours ago", object.FormatTime(in.Timestamp))
	}
	return vc.Period{From: vc.Date{Time: in.Timestamp, Member: "timestamp"}}.Check(now)
}
