package artifact

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/object"
	"github.com/molt-go/molt/moltrust/internal/signing"
	"github.com/molt-go/molt/moltrust/internal/vc"
	"github.com/molt-go/molt/moltrust/revocation"
)

// Config configures a [Verifier].
type Config struct {
	// Resolver finds the signers' keys. It is required.
	Resolver did.Resolver
	// Revocation says which credentials and DIDs are revoked. It is required;
	// to do without, say so with [revocation.SkipChecks].
	Revocation revocation.Source
	// Registry is the DID whose violation records and reversals count. If it is
	// empty, none does.
	Registry string
	// Providers are the DIDs accredited to issue Tier 0 credentials. If there
	// are none, no such credential verifies.
	Providers []string
	// Clock is [time.Now] if nil.
	Clock func() time.Time
}

// Verifier verifies artifacts. It checks the schema, then the signatures, then
// the time, and asks about revocation last, so that an unsigned URL is never
// fetched. It is safe for concurrent use.
type Verifier struct {
	config   Config
	received time.Time
}

// NewVerifier returns a verifier.
func NewVerifier(c Config) (*Verifier, error) {
	if c.Resolver == nil {
		return nil, errors.New("artifact: Config.Resolver is required")
	}
	if c.Revocation == nil {
		return nil, errors.New("artifact: Config.Revocation is required; to check nothing, set it to revocation.SkipChecks()")
	}
	if err := did.Check(c.Registry); c.Registry != "" && err != nil {
		return nil, fmt.Errorf("artifact: Config.Registry: %w", err)
	}
	for _, provider := range c.Providers {
		if err := did.Check(provider); err != nil {
			return nil, fmt.Errorf("artifact: Config.Providers: %w", err)
		}
	}
	if c.Clock == nil {
		c.Clock = time.Now
	}
	c.Providers = slices.Clone(c.Providers)
	return &Verifier{config: c}, nil
}

// ReceivedAt returns a verifier for artifacts that you received at t, by your
// own records. It also accepts a key that was revoked, or a DID that was
// deactivated, after t. Expiry and revocation are still those of today. Never
// take t from the artifact, which the thief of a key can backdate.
func (v *Verifier) ReceivedAt(t time.Time) *Verifier {
	if v == nil {
		return nil
	}
	return &Verifier{config: v.config, received: t}
}

func (v *Verifier) ready() error {
	if v == nil || v.config.Clock == nil {
		return errors.New("the verifier was not made with artifact.NewVerifier")
	}
	return nil
}

// VerifyResponse is the whole identity check of §3.1: [did.VerifyResponse], and
// then whether the revocation source lists the DID. It returns the proven DID.
func (v *Verifier) VerifyResponse(ctx context.Context, nonce string, response did.Response) (string, error) {
	if err := v.ready(); err != nil {
		return "", err
	}
	id, err := did.VerifyResponse(ctx, v.config.Resolver, nonce, response)
	if err != nil {
		return "", err
	}
	if _, err := revocation.Check(ctx, v.config.Revocation, revocation.Ref{Issuer: id}); err != nil {
		return "", fault.At("did", err)
	}
	return id, nil
}

// Verify verifies an artifact of any kind. Where you expect one kind, call its
// own method, which refuses the others.
func (v *Verifier) Verify(ctx context.Context, data []byte) (Artifact, error) {
	u, err := Peek(data)
	if err != nil {
		return nil, err
	}
	switch u.Kind {
	case KindAuthorization:
		return asArtifact(v.VerifyAuthorization(ctx, data))
	case KindEndorsement:
		return asArtifact(v.VerifyEndorsement(ctx, data))
	case KindIdentity:
		return asArtifact(v.VerifyIdentity(ctx, data))
	case KindInteraction:
		return asArtifact(v.VerifyInteraction(ctx, data))
	case KindViolation:
		return asArtifact(v.VerifyViolation(ctx, data))
	case KindReversal:
		return asArtifact(v.VerifyReversal(ctx, data))
	default:
		return asArtifact(verify(ctx, v, data, credentialSchema))
	}
}

func asArtifact[T any](v Verified[T], err error) (Artifact, error) {
	if err != nil {
		return nil, err
	}
	return v, nil
}

// schema is how one kind of artifact is read.
type schema[T any] struct {
	kind Kind
	// claims reads and checks the signed members, for issuers and verifiers
	// alike, and says what else has to hold.
	claims func(*object.Object) (T, terms)
	// proofs reads the signatures.
	proofs func(*object.Object, T, *Config) []signedBy
}

// terms is what has to hold besides the schema and the signatures.
type terms struct {
	id     string
	period vc.Period
	// refs are the questions for the revocation source.
	refs []question
	// absent is a party that has not signed, and must be active all the same.
	absent string
	// unsigned is a member that is no part of the artifact.
	unsigned string
}

type question struct {
	member string
	ref    revocation.Ref
}

// signedBy is a signature, and the DID that has to have made it.
type signedBy struct {
	signing.Signature
	did string
}

// parsed is an artifact that is well-formed, and no more.
type parsed[T any] struct {
	claims T
	text   string
	kind   Kind
	terms  terms
	proofs []signedBy
}

func parse[T any](v *Verifier, data []byte, s schema[T]) (p parsed[T], err error) {
	if err := v.ready(); err != nil {
		return p, err
	}
	o, err := object.Parse(data)
	if err != nil {
		return p, err
	}
	if kind := readKind(o); kind != s.kind {
		o.Fail("type", "is %s, not %s", kind, s.kind)
	}
	p.claims, p.terms = s.claims(o)
	p.kind, p.text, p.proofs = s.kind, o.Text(), s.proofs(o, p.claims, &v.config)
	for _, proof := range p.proofs {
		p.terms.period = proof.Limit(p.terms.period)
	}
	if p.terms.unsigned != "" {
		p.text = string(o.Without(p.terms.unsigned))
	}
	return p, o.Err()
}

func verify[T any](ctx context.Context, v *Verifier, data []byte, s schema[T]) (Verified[T], error) {
	p, err := parse(v, data, s)
	if err != nil {
		return Verified[T]{}, err
	}
	return p.finish(ctx, v)
}

func (p *parsed[T]) finish(ctx context.Context, v *Verifier) (Verified[T], error) {
	if err := p.authenticate(ctx, v); err != nil {
		return Verified[T]{}, err
	}
	return p.accept(ctx, v)
}

// authenticate checks the signatures and the time.
func (p *parsed[T]) authenticate(ctx context.Context, v *Verifier) error {
	now := v.config.Clock()
	for _, proof := range p.proofs {
		if err := proof.Verify(ctx, v.config.Resolver, proof.did, now, v.received); err != nil {
			return err
		}
	}
	if p.terms.absent != "" {
		doc, err := did.Resolve(ctx, v.config.Resolver, p.terms.absent)
		if err != nil {
			return fault.At("responder.did", err)
		}
		if doc.Deactivated && (v.received.IsZero() || !v.received.Before(doc.Updated)) {
			return fault.New(moltrust.ErrRevoked, "responder.did", "%s is deactivated", doc.ID)
		}
	}
	return p.terms.period.Check(now)
}

// accept asks about revocation, the last step.
func (p *parsed[T]) accept(ctx context.Context, v *Verifier) (Verified[T], error) {
	c := checks{kind: p.kind, id: p.terms.id, signatures: p.proofs, period: p.terms.period, backdated: !v.received.IsZero()}
	for _, q := range p.terms.refs {
		status, err := revocation.Check(ctx, v.config.Revocation, q.ref)
		if err != nil {
			return Verified[T]{}, fault.At(q.member, err)
		}
		if c.revocation == revocation.Unreachable || c.revocation == revocation.Good {
			c.revocation = status.State // the weakest answer stands
		}
		c.revocable = c.revocable || q.ref.ID != ""
	}
	return Verified[T]{claims: p.claims, text: p.text, checks: c}, nil
}
