// Package revocation says whether a credential has been revoked (§2.11).
//
// A verifier has to choose a [Source]: [NewClient] asks revocation endpoints and
// status lists, a [List] is local, [All] joins several, and [SkipChecks] says
// that you want none. An issuer or a registry begins with [Response] and
// [IssueStatusList].
//
// It fails closed. No answer is [moltrust.ErrUnreachable], which never counts as
// good. [NewTolerant] is the one way to accept a credential during an outage.
//
// A [Client] also fails on a 404, on an answer that is stale or about another id,
// and on an index that lies outside its status list. A URL in a credential must be
// HTTPS and public, unless it is in [Config.AllowedNetworks] or is one of the
// revocation routes of [Config.RegistryURL].
package revocation

import (
	"cmp"
	"context"
	"errors"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/object"
)

// Location is where a credential says that its status is published. The zero
// value names no place.
type Location struct {
	// Endpoint is the URL that answers for this one credential (§2.11.2).
	Endpoint string
	// List is the URL of a Bitstring Status List (§2.11.3), and Index the
	// credential's bit in it. A list is asked in place of Endpoint.
	List  string
	Index int
}

// Ref is what a [Source] is asked about. Ask only after the signature has
// verified, since a source may fetch the URLs in it.
type Ref struct {
	// ID is the credential's id. It is empty when the question is only whether
	// the DID in Issuer is revoked.
	ID string
	// Issuer is the DID that signed the credential.
	Issuer string
	Location
}

// EndpointURL returns the URL at which to ask about the credential. An "{id}" that
// its issuer left in the Endpoint stands for the ID.
//
// Issuers choose their own ids, so a registry has to be told whose credential is
// meant, or it would report a stranger's revocation of the same id. The issuer is
// therefore added to an Endpoint that has "/revocation/" in its path and no query.
func (r Ref) EndpointURL() string {
	endpoint := r.filledEndpoint()
	u, err := url.Parse(endpoint)
	if err != nil || r.Issuer == "" || u.RawQuery != "" || !strings.Contains(u.Path, "/revocation/") {
		return endpoint
	}
	u.RawQuery = "issuer=" + url.QueryEscape(r.Issuer)
	return u.String()
}

func (r Ref) filledEndpoint() string {
	return strings.ReplaceAll(r.Endpoint, "{id}", url.PathEscape(r.ID))
}

// State is a source's answer. The zero value is no answer.
type State int

// The states. Only Good says that a credential is not revoked.
const (
	Unreachable State = iota
	Revoked
	// Unchecked means that the source does not look at such things.
	Unchecked
	Good
	// Tolerated means that there was no answer, and a [Tolerant] let that pass.
	Tolerated
)

// String returns the state's name in lower case.
func (s State) String() string {
	if names := [...]string{"unreachable", "revoked", "unchecked", "good", "tolerated"}; s >= 0 && int(s) < len(names) {
		return names[s]
	}
	return "state " + strconv.Itoa(int(s))
}

// Reason is why a credential was revoked.
type Reason string

// The reasons of §2.11.2. A source may give others.
const (
	KeyCompromise      Reason = "key_compromise"
	IssuerRevocation   Reason = "issuer_revocation"
	SubjectRequest     Reason = "subject_request"
	PolicyViolation    Reason = "policy_violation"
	Superseded         Reason = "superseded"
	ExpiryAcceleration Reason = "expiry_acceleration"
)

const maxReasonBytes = 128

// Known reports whether the reason is one of §2.11.2.
func (r Reason) Known() bool {
	return slices.Contains([]Reason{KeyCompromise, IssuerRevocation, SubjectRequest, PolicyViolation, Superseded, ExpiryAcceleration}, r)
}

// Status is what a source knows about a credential.
type Status struct {
	State State
	// RevokedAt and Reason are zero if the source does not give them. This
	// package cuts a Reason to 128 bytes.
	RevokedAt time.Time
	Reason    Reason
}

// A Source knows which credentials are revoked. Implementations are safe for
// concurrent use. They report an outage with an error that matches
// [moltrust.ErrUnreachable], which a [Tolerant] may let pass, and an answer that
// is forged or senseless with any other error.
type Source interface {
	Status(ctx context.Context, ref Ref) (Status, error)
}

// SourceFunc is a function that is a [Source].
type SourceFunc func(ctx context.Context, ref Ref) (Status, error)

// Status calls f.
func (f SourceFunc) Status(ctx context.Context, ref Ref) (Status, error) {
	if f == nil {
		return ask(ctx, nil, ref)
	}
	return f(ctx, ref)
}

// Check asks a source, and turns every answer that forbids the credential into
// an error: [moltrust.ErrRevoked], or [moltrust.ErrUnreachable] for any failure.
func Check(ctx context.Context, source Source, ref Ref) (Status, error) {
	status, err := ask(ctx, source, ref)
	name := cmp.Or(ref.ID, ref.Issuer)
	if err != nil {
		return Status{}, fault.Wrap(moltrust.ErrUnreachable, name, err)
	}
	if status.State != Revoked {
		return status, nil
	}
	detail := ""
	if !status.RevokedAt.IsZero() {
		detail += ", since " + object.FormatTime(status.RevokedAt)
	}
	if status.Reason != "" {
		detail += ", for " + strconv.QuoteToASCII(string(status.Reason))
	}
	return status, fault.New(moltrust.ErrRevoked, "", "%s%.200s", name, detail)
}

// ask makes an error of everything that is not an answer.
func ask(ctx context.Context, source Source, ref Ref) (Status, error) {
	if source == nil {
		return Status{}, errors.New("there is no revocation source")
	}
	status, err := source.Status(ctx, ref)
	switch {
	case err != nil:
		return Status{}, err
	case status.State <= Unreachable || status.State > Tolerated:
		return Status{}, fault.New(moltrust.ErrUnreachable, "", "the source gave no answer")
	}
	// Any issuer can name an endpoint of its own, and a Tolerant keeps the answer.
	if len(status.Reason) > maxReasonBytes {
		status.Reason = Reason(strings.Clone(strings.ToValidUTF8(string(status.Reason[:maxReasonBytes]), "")))
	}
	return status, nil
}

// SkipChecks returns the source for a verifier that wants no revocation checks.
// A revoked credential then passes until it expires.
func SkipChecks() Source {
	return SourceFunc(func(context.Context, Ref) (Status, error) { return Status{State: Unchecked}, nil })
}

// All returns a source that asks every one of sources. One revocation outweighs
// all else, and one failure outweighs every good answer.
func All(sources ...Source) Source {
	sources = slices.Clone(sources)
	return SourceFunc(func(ctx context.Context, ref Ref) (Status, error) {
		if len(sources) == 0 {
			return ask(ctx, nil, ref)
		}
		var failure error
		state := Unchecked
		for _, source := range sources {
			switch status, err := ask(ctx, source, ref); {
			case status.State == Revoked:
				return status, nil
			case err == nil:
				state = max(state, status.State)
			case failure == nil || isOutage(failure): // an outage must not hide a worse failure
				failure = err
			}
		}
		if failure != nil {
			return Status{}, failure
		}
		return Status{State: state}, nil
	})
}

func isOutage(err error) bool { return errors.Is(err, moltrust.ErrUnreachable) }
