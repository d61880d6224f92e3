package artifact

import (
	"cmp"
	"context"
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
	violationContext = "https://moltrust.ch/ns/violation/v1"
	registryProof    = "registrySignature"
	// A registry adds this flag to a record after signing it, and so can anyone.
	reversedFlag = "reversed"

	maxDescriptionLength = 512
)

// ViolationType is what an agent was found to have done.
type ViolationType string

// The violations of §2.7.
const (
	ViolationIdentitySpoofing   ViolationType = "identity-spoofing"
	ViolationAuthorizationAbuse ViolationType = "authorization-abuse"
	ViolationSybil              ViolationType = "sybil"
	ViolationBehavioralFraud    ViolationType = "behavioral-fraud"
	ViolationCloneImpersonation ViolationType = "clone-impersonation"
)

// Violation is the claims of a violation record (§2.7), which a registry signs
// and which never expires. A record's "reversed" flag is unsigned and is
// dropped: only a verified [Reversal] undoes one.
type Violation struct {
	// ID is a UUID v4. If it is empty, issuing makes one.
	ID string
	// Agent and Principal are the DIDs that the record stays with.
	Agent, Principal string
	Type             ViolationType
	// InteractionID is the id of the disputed proof, if there is one.
	InteractionID string
	// Description has at most 512 characters.
	Description string
	// AdjudicatorType is "external" if empty.
	AdjudicatorType string
	// AdjudicatorReference is a URL, case id or contract address. It is required.
	AdjudicatorReference string
	// IssuedAt and ConfirmedAt are now if zero.
	IssuedAt, ConfirmedAt time.Time
}

// Reversal is the claims of a registry's reversal of a violation record.
type Reversal struct {
	// ID is a UUID v4. If it is empty, issuing makes one.
	ID string
	// RecordID is the ID of the [Violation] that it undoes.
	RecordID string
	// AdjudicatorReference is required.
	AdjudicatorReference string
	// ReversedAt is now if zero.
	ReversedAt time.Time
}

var violationSchema = schema[Violation]{
	kind:   KindViolation,
	claims: readViolation,
	proofs: func(o *object.Object, _ Violation, c *Config) []signedBy {
		return []signedBy{{signing.Read(o, registryProof, reversedFlag), c.Registry}}
	},
}

func readViolation(o *object.Object) (Violation, terms) {
	requireContext(o, violationContext)
	subject, what, ruling, issued := o.Object("subject"), o.Object("violation"), o.Object("adjudication"), vc.ReadDate(o, "issuanceDate")
	v := Violation{
		ID: o.Checked("id", checkUUID), Agent: subject.Checked("agentDid", did.Check), Principal: subject.Checked("principalDid", did.Check),
		Type:          object.OneOf(what, "type", ViolationIdentitySpoofing, ViolationAuthorizationAbuse, ViolationSybil, ViolationBehavioralFraud, ViolationCloneImpersonation),
		InteractionID: what.OptionalString("interactionProofId"), Description: what.OptionalString("description"),
		AdjudicatorType: ruling.String("adjudicatorType"), AdjudicatorReference: ruling.String("adjudicatorReference"),
		IssuedAt: issued.Time, ConfirmedAt: ruling.Time("confirmedAt"),
	}
	if v.InteractionID != "" {
		what.Check("interactionProofId", checkUUID(v.InteractionID))
	}
	if utf8.RuneCountInString(v.Description) > maxDescriptionLength {
		what.Fail("description", "is longer than %d characters", maxDescriptionLength)
	}
	o.Bool(reversedFlag)
	return v, terms{id: v.ID, period: vc.Period{From: issued}, unsigned: reversedFlag}
}

var reversalSchema = schema[Reversal]{
	kind: KindReversal,
	claims: func(o *object.Object) (Reversal, terms) {
		requireContext(o, violationContext)
		when := vc.ReadDate(o, "reversalDate")
		r := Reversal{
			ID: o.Checked("id", checkUUID), RecordID: o.Checked("reversedRecordId", checkUUID),
			AdjudicatorReference: o.String("adjudicatorReference"), ReversedAt: when.Time,
		}
		return r, terms{id: r.ID, period: vc.Period{From: when}}
	},
	proofs: func(o *object.Object, _ Reversal, c *Config) []signedBy {
		return []signedBy{{signing.Read(o, registryProof), c.Registry}}
	},
}

// IssueViolation signs a violation record as a registry.
func IssueViolation(registry *did.Signer, v Violation, opts ...Option) ([]byte, error) {
	i := newIssuer(registry, opts)
	what := map[string]any{"type": string(v.Type), "description": v.Description}
	if v.InteractionID != "" {
		what["interactionProofId"] = v.InteractionID
	}
	return issue(i, violationSchema, map[string]any{
		"@context": violationContext, "type": string(KindViolation), "id": orNewID(v.ID), "issuanceDate": object.FormatTime(i.orNow(v.IssuedAt)),
		"subject":   map[string]any{"agentDid": v.Agent, "principalDid": v.Principal},
		"violation": what,
		"adjudication": map[string]any{
			"adjudicatorType": cmp.Or(v.AdjudicatorType, "external"), "adjudicatorReference": v.AdjudicatorReference,
			"confirmedAt": object.FormatTime(i.orNow(v.ConfirmedAt)),
		},
	}, registryProof)
}

// IssueReversal signs the reversal of a violation record as a registry.
func IssueReversal(registry *did.Signer, r Reversal, opts ...Option) ([]byte, error) {
	i := newIssuer(registry, opts)
	return issue(i, reversalSchema, map[string]any{
		"@context": violationContext, "type": string(KindReversal), "id": orNewID(r.ID), "reversedRecordId": r.RecordID,
		"reversalDate": object.FormatTime(i.orNow(r.ReversedAt)), "adjudicatorReference": r.AdjudicatorReference,
	}, registryProof)
}

// VerifyViolation verifies that [Config.Registry] signed a violation record.
func (v *Verifier) VerifyViolation(ctx context.Context, data []byte) (Verified[Violation], error) {
	return verifyRecord(ctx, v, data, violationSchema)
}

// VerifyReversal verifies that [Config.Registry] signed a reversal.
func (v *Verifier) VerifyReversal(ctx context.Context, data []byte) (Verified[Reversal], error) {
	return verifyRecord(ctx, v, data, reversalSchema)
}

// verifyRecord verifies what names no issuer, and only the registry may sign.
func verifyRecord[T any](ctx context.Context, v *Verifier, data []byte, s schema[T]) (Verified[T], error) {
	p, err := parse(v, data, s)
	if err != nil {
		return Verified[T]{}, err
	}
	if v.config.Registry == "" {
		return Verified[T]{}, fault.New(moltrust.ErrBadSignature, registryProof, "no registry is trusted to sign it")
	}
	p.terms.refs = []question{{registryProof, revocation.Ref{Issuer: v.config.Registry}}}
	return p.finish(ctx, v)
}
