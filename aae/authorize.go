package aae

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
)

// maxHolderKeys bounds the work that a DID document can cause.
const maxHolderKeys = 16

// A Call is what an agent asks of a [Verifier]. It may travel as JSON in a
// request's body: what only the host can know is never encoded or decoded.
//
// The decision is about the call as given. A host that charges its own price
// sets Amount to that price.
type Call struct {
	// Credentials run from the principal's down to the agent's own.
	Credentials []json.RawMessage `json:"credentials,omitzero"`

	// These mean what they do in a [Request].
	Action   string `json:"action"`
	Resource string `json:"resource,omitzero"`
	Tool     string `json:"tool,omitzero"`
	Amount   Amount `json:"amount,omitzero"`
	Currency string `json:"currency,omitzero"`

	// So do these, which the host sets. Jurisdiction is its own.
	Jurisdiction   string `json:"-"`
	SessionSeconds int    `json:"-"`
	SteppedUp      bool   `json:"-"`
	HumanApproved  bool   `json:"-"`

	// Permission is the one of §2.3's permittedActions that an authorization
	// credential must hold. Empty means "transact". The host sets it.
	Permission string `json:"-"`
	// Reserve lets the host correct the call's cost afterwards: see
	// [Grant.Reservation]. It needs a State that is a [Ledger].
	Reserve bool `json:"-"`
	// DryRun decides the call and uses nothing up. Only a [Gate] that enforces still
	// takes its proof. It is for advice: whoever acts on such a grant enforces no count
	// and no budget.
	DryRun bool `json:"-"`
}

// UnmarshalJSON refuses unknown and repeated members, and those in another case.
// Otherwise a handler could read another amount from the body than was decided.
// Beside members of your own, make the call a member too, and do not embed it.
func (c *Call) UnmarshalJSON(data []byte) error {
	type plain Call
	if err := strictjson.UnmarshalClosed(data, (*plain)(c)); err != nil {
		return fmt.Errorf("aae: %w call: %w", moltrust.ErrMalformed, err)
	}
	return nil
}

// A Grant is a call that was allowed.
type Grant struct {
	Decision Decision
	// Holder is the proven agent, which acts for Principal.
	Holder, Principal string
	// Chain runs from the principal's credential down.
	Chain []Link
	// Call is what was decided. Act on it, not on a second reading of the request.
	Call Call
	// Reservation is set if the call asked to Reserve and was no dry run. Pass it to
	// [Verifier.Settle] or [Verifier.Release]. Until then, and if you never do, the
	// call counts in full.
	Reservation string
}

// Authorize runs the whole flow of §3.2, in this order: the signatures, from a
// trusted principal down; that the presenter is the holder; the revocation of
// every link; that each only narrows; the decision; and both parties' scores.
// A call that is allowed is then counted, at once, against the budget, hourly rate,
// single use and sub-agents of every link. Every error is a [*Denial].
//
// owns reports whether the presenter has proven that it holds a key, such as by
// signing this very request. It is asked about the holder's authentication keys.
func (v *Verifier) Authorize(ctx context.Context, call Call, owns func(ed25519.PublicKey) bool) (*Grant, error) {
	return v.authorize(ctx, call, func(c *chain) error {
		if owns == nil {
			return c.unbound(errors.New("the presenter has proven no key"))
		}
		_, err := v.holderKey(ctx, c, owns, nil)
		return err
	})
}

// authorize leaves it to checkPresenter to prove the holder of a signed chain.
func (v *Verifier) authorize(ctx context.Context, call Call, checkPresenter func(*chain) error) (*Grant, error) {
	c, err := v.authenticate(ctx, call.Credentials)
	if err != nil {
		return nil, err
	}
	if err := checkPresenter(c); err != nil {
		return nil, err
	}
	if err := v.checkStanding(ctx, c, call.Credentials); err != nil {
		return nil, err
	}
	if denial := v.config.checkAuthorizations(ctx, c.links, call); denial != nil {
		return nil, denial
	}
	decision, reservation, err := v.decide(ctx, c, &call)
	if err != nil {
		return nil, err
	}
	return &Grant{
		Decision: decision, Holder: c.leaf().validity().HolderBinding, Principal: c.links[0].validity().Issuer,
		Chain: cloneLinks(c.links), Call: call, Reservation: reservation,
	}, nil
}

func (c *chain) unbound(cause error) *Denial { return &Denial{c.leaf().Envelope.deny.holder, cause} }

// holderKey returns the authentication key of the holder that owns accepts. If there
// is none, the denial has the given cause.
func (v *Verifier) holderKey(ctx context.Context, c *chain, owns func(ed25519.PublicKey) bool, cause error) (key ed25519.PublicKey, err error) {
	err = did.Verify(ctx, v.config.Resolver, c.leaf().validity().HolderBinding, func(doc *did.Document) error {
		key = ownedKey(doc, owns)
		if key == nil {
			return errNotOwned
		}
		return nil
	})
	switch {
	case errors.Is(err, errNotOwned):
		return nil, c.unbound(cause)
	case errors.Is(err, did.ErrNotFound):
		return nil, c.unbound(err)
	case err != nil:
		return nil, deny(Unavailable, err)
	}
	return key, nil
}

var errNotOwned = errors.New("the presenter owns no key of the holder")

func ownedKey(doc *did.Document, owns func(ed25519.PublicKey) bool) ed25519.PublicKey {
	tried := 0
	for _, key := range doc.Keys {
		public, err := doc.Key(key.ID, did.Authentication)
		if err != nil {
			continue
		}
		if owns(slices.Clone(public)) {
			return public
		}
		tried++
		if tried == maxHolderKeys {
			break
		}
	}
	return nil
}

// checkAuthorizations enforces what a credential says beside its envelope. The
// leaf speaks for the actions and vertical of all, since they only narrow.
func (c *Config) checkAuthorizations(ctx context.Context, links []Link, call Call) *Denial {
	refuse := func(member, value string, cause error) *Denial {
		return &Denial{Decision{Reason: ActionNotPermitted, Rule: "credentialSubject." + member, Value: value}, cause}
	}
	switch a, needed := links[len(links)-1].Authorization, cmp.Or(call.Permission, artifact.ActionTransact); {
	case a == nil:
		return nil
	case a.Vertical != c.Vertical:
		return refuse("vertical", a.Vertical, fmt.Errorf("the verifier's is %q", c.Vertical))
	case !a.Permits(needed):
		return refuse("permittedActions", "", fmt.Errorf("the call needs %q", needed))
	}
	for i, link := range links {
		if link.Authorization.Constraints == nil {
			continue
		}
		err := errors.New("there is no Config.CheckConstraints to enforce them")
		if c.CheckConstraints != nil {
			err = c.CheckConstraints(ctx, slices.Clone(link.Authorization.Constraints), call)
		}
		if err != nil {
			return refuse("constraints", "", atLink(i, err))
		}
	}
	return nil
}

// decide evaluates the leaf alone, which permits nothing that a link above denies.
func (v *Verifier) decide(ctx context.Context, c *chain, call *Call) (d Decision, reservation string, err error) {
	e, best := c.leaf().Envelope, 100.0
	// The scores and the counts cost I/O, so they are first taken at their best.
	r := Request{
		Time: v.config.Clock(), Holder: e.terms.Validity.HolderBinding,
		Action: call.Action, Resource: call.Resource, Tool: call.Tool, Amount: call.Amount, Currency: call.Currency,
		Jurisdiction: call.Jurisdiction, SessionSeconds: call.SessionSeconds, SteppedUp: call.SteppedUp, HumanApproved: call.HumanApproved,
		TransactionsLastHour: new(int), Spent: "0", CounterpartyScore: &best,
	}
	d = e.Evaluate(r)
	if d.Allowed() || d.Requires != "" {
		if d, err = v.withScores(ctx, e, r); err != nil {
			return Decision{}, "", err
		}
	}
	// These are the outcomes that a full quota comes before.
	if d.Allowed() || d.Requires != "" || d.Reason == JurisdictionMismatch || d.Reason == CounterpartyScoreInsufficient {
		if reservation, err = v.charge(ctx, c, call, call.DryRun || !d.Allowed()); err != nil {
			return Decision{}, "", err
		}
	}
	if !d.Allowed() {
		return Decision{}, "", &Denial{Decision: d}
	}
	return d, reservation, nil
}

// withScores makes the mutual check of step 7, and evaluates r again.
func (v *Verifier) withScores(ctx context.Context, e *Envelope, r Request) (d Decision, err error) {
	if least := v.config.MinScore; least > 0 {
		score, err := v.score(ctx, r.Holder)
		if err != nil {
			return Decision{}, err
		}
		if score == nil || !scoreReaches(*score, least) {
			return Decision{Reason: CounterpartyScoreInsufficient, Rule: "verifier.minScore", Value: strconv.FormatFloat(least, 'f', -1, 64)}, nil
		}
	}
	if e.terms.Constraints.Scope.CounterpartyMinScore != nil {
		if r.CounterpartyScore, err = v.score(ctx, v.config.DID); err != nil {
			return Decision{}, err
		}
	}
	r.Time = v.config.Clock()
	return e.Evaluate(r), nil
}

func (v *Verifier) score(ctx context.Context, id string) (*float64, error) {
	if v.config.Score == nil || id == "" {
		return nil, nil
	}
	score, err := v.config.Score(ctx, id)
	if err != nil {
		return nil, deny(Unavailable, fmt.Errorf("the score of %s: %w", id, err))
	}
	return score, nil
}
