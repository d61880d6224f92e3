package artifact

import (
	"errors"
	"time"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/object"
	"github.com/molt-go/molt/moltrust/internal/signing"
)

const day = 24 * time.Hour

// An Option changes how an artifact is issued.
type Option struct{ apply func(*issuer) }

// WithClock sets the issuer's clock. The default is [time.Now].
func WithClock(now func() time.Time) Option { return Option{func(i *issuer) { i.clock = now }} }

// WithDataIntegrity signs with W3C eddsa-jcs-2022 in place of the §2.1 proof,
// and writes a credential by Data Model 2.0: its context, validFrom and
// validUntil, and a new id as urn:uuid. A [Verifier] accepts both forms.
func WithDataIntegrity() Option { return Option{func(i *issuer) { i.dataIntegrity = true }} }

// issuer is a signer with its options, for one artifact.
type issuer struct {
	signer        *did.Signer
	clock         func() time.Time
	now           time.Time
	dataIntegrity bool
	checkSubject  func(id string) error // nil checks none
}

func newIssuer(signer *did.Signer, opts []Option) *issuer {
	i := &issuer{signer: signer}
	for _, opt := range opts {
		if opt.apply != nil {
			opt.apply(i)
		}
	}
	if i.clock == nil {
		i.clock = time.Now
	}
	i.now = i.clock().UTC().Truncate(time.Second)
	return i
}

// is checks that the signer is the DID that the claims name, if they name one.
func (i *issuer) is(member, claimed string) error {
	if i.signer.DID() == "" {
		return errors.New("the signer has no key: make it with did.NewSigner")
	}
	if claimed != "" && claimed != i.signer.DID() {
		return fault.Malformed(member, "is %.200q, but the signer is %s", claimed, i.signer.DID())
	}
	return nil
}

// orNow returns t, or the issuer's time if t is zero.
func (i *issuer) orNow(t time.Time) time.Time {
	if t.IsZero() {
		return i.now
	}
	return t
}

func orNewID(id string) string {
	if id == "" {
		return GenerateID()
	}
	return id
}

// issue signs members, if the verifier's own schema accepts them.
func issue[T any](i *issuer, s schema[T], members map[string]any, proofMember string) ([]byte, error) {
	if err := i.is("", ""); err != nil {
		return nil, err
	}
	o, err := object.Build(members)
	if err != nil {
		return nil, err
	}
	s.claims(o)
	if err := i.verifySubject(o); err != nil {
		return nil, err
	}
	return i.sign(o, proofMember)
}

func (i *issuer) sign(o *object.Object, member string) ([]byte, error) {
	return signing.Sign(i.signer, o, member, i.dataIntegrity, i.now)
}
