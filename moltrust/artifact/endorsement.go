package artifact

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/object"
	"github.com/molt-go/molt/moltrust/internal/signing"
	"github.com/molt-go/molt/moltrust/revocation"
)

const (
	endorsementContext   = "https://moltrust.ch/ns/endorsement/v1"
	usualEndorsementLife = 90 * day
	hashPrefix           = "sha256:"
)

// Basis is the ground for an endorsement. The endorser declares it.
type Basis string

// The bases of §2.6.
const (
	BasisInteractions Basis = "interaction-proofs"
	BasisDelegation   Basis = "delegation"
	BasisOperator     Basis = "operator"
)

// Endorsement is the claims of an endorsement (§2.6): the issuer vouches for
// the subject in a vertical. A newer one for the same three supersedes it. The
// fields that it shares with [Authorization] mean the same.
type Endorsement struct {
	ID, Issuer, Subject string
	Vertical            string
	// Weight is the endorser's confidence, from 0 to 1.
	Weight float64
	// Basis is [BasisInteractions] if empty.
	Basis Basis
	// Evidence comes from [SummarizeEvidence]. Only an operator may leave it out.
	Evidence Evidence
	// IssuedAt is now if zero. ExpiresAt is 90 days later if zero, and at most 365.
	IssuedAt, ExpiresAt time.Time
	Status              revocation.Location
	Extra, SubjectExtra map[string]json.RawMessage
}

// Evidence commits to the interaction proofs behind an endorsement.
type Evidence struct {
	Count int
	// Hash is the SHA-256 of the JSON array of the proofs' ids, in hex.
	Hash string
}

// SummarizeEvidence returns the evidence for interaction proofs with these ids,
// hashed in the order given. To check an endorsement's evidence, compare with ==.
func SummarizeEvidence(proofIDs ...string) (Evidence, error) {
	seen := make(map[string]bool, len(proofIDs))
	for _, id := range proofIDs {
		if err := checkUUID(id); err != nil {
			return Evidence{}, err
		}
		if seen[id] {
			return Evidence{}, fault.New(moltrust.ErrDuplicate, "", "proof %s is listed twice", id)
		}
		seen[id] = true
	}
	// UUIDs need no escapes, so this is the canonical form.
	list, err := json.Marshal(append([]string{}, proofIDs...))
	return Evidence{Count: len(proofIDs), Hash: hashHex(list)}, err
}

func hashHex(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

func checkHashHex(s string) error {
	if len(s) != 2*sha256.Size || strings.Trim(s, "0123456789abcdef") != "" {
		return errors.New("is not a SHA-256 hash in 64 lower-case hex digits")
	}
	return nil
}

var endorsementSchema = schema[Endorsement]{
	kind:   KindEndorsement,
	claims: readEndorsement,
	proofs: func(o *object.Object, e Endorsement, _ *Config) []signedBy { return issuerProof(o, e.Issuer) },
}

func readEndorsement(o *object.Object) (Endorsement, terms) {
	requireContext(o, endorsementContext)
	h, t := readHeader(o, maxIssuedLife, checkCredentialID)
	s := o.Object(subjectMember)
	e := Endorsement{
		ID: h.id, Issuer: h.issuer, IssuedAt: h.issuedAt, ExpiresAt: h.expiresAt, Status: h.status, Extra: h.extra,
		Subject: s.Checked("id", did.Check), Vertical: s.Checked("vertical", moltrust.CheckVertical), Weight: s.Number("weight"),
		Basis: object.OneOf(s, "basis", BasisInteractions, BasisDelegation, BasisOperator),
	}
	if e.Subject == e.Issuer {
		s.Fail("id", "is the issuer, which cannot endorse itself")
	}
	if e.Weight < 0 || e.Weight > 1 {
		s.Fail("weight", "%v is not from 0 to 1", e.Weight)
	}
	if s.Has("evidenceCount") || e.Basis != BasisOperator {
		e.Evidence.Count = s.Count("evidenceCount", false)
	}
	if s.Has("evidenceSummaryHash") || e.Basis != BasisOperator {
		e.Evidence.Hash = strings.TrimPrefix(s.String("evidenceSummaryHash"), hashPrefix)
		s.Check("evidenceSummaryHash", checkHashHex(e.Evidence.Hash))
	}
	e.SubjectExtra = s.Unread()
	return e, t
}

// IssueEndorsement signs an endorsement.
func IssueEndorsement(signer *did.Signer, e Endorsement, opts ...Option) ([]byte, error) {
	if !(e.Weight >= 0 && e.Weight <= 1) { // NaN too, which JSON cannot hold
		return nil, fault.Malformed(subjectMember+".weight", "%v is not from 0 to 1", e.Weight)
	}
	if e.Basis == "" {
		e.Basis = BasisInteractions
	}
	subject := map[string]any{"id": e.Subject, "vertical": e.Vertical, "weight": e.Weight, "basis": string(e.Basis), "evidenceCount": e.Evidence.Count}
	if e.Evidence.Hash != "" {
		subject["evidenceSummaryHash"] = e.Evidence.Hash
	}
	if err := object.Merge(subject, e.SubjectExtra, "evidenceSummaryHash"); err != nil {
		return nil, fault.At(subjectMember, err)
	}
	i := newIssuer(signer, opts)
	members, err := i.credential(header{e.ID, e.Issuer, e.IssuedAt, e.ExpiresAt, e.Status, e.Extra},
		[]string{endorsementContext}, []string{string(KindEndorsement)}, lifetime{usualEndorsementLife, maxIssuedLife}, subject)
	if err != nil {
		return nil, err
	}
	if !i.dataIntegrity { // §2.6 leaves out W3C's context and type
		members["@context"], members["type"] = endorsementContext, string(KindEndorsement)
	}
	return issue(i, endorsementSchema, members, signing.Member)
}

// VerifyEndorsement verifies an endorsement. It does not say that the evidence
// exists, that the basis is true, or that no newer endorsement supersedes it.
//
// If the proof has an earlier end of its own, that is the claims' ExpiresAt, so
// that the endorsement counts in no score for longer than it verifies.
func (v *Verifier) VerifyEndorsement(ctx context.Context, data []byte) (Verified[Endorsement], error) {
	verified, err := verify(ctx, v, data, endorsementSchema)
	if end := verified.checks.period.Until.Time; end.Before(verified.claims.ExpiresAt) {
		verified.claims.ExpiresAt = end
	}
	return verified, err
}
