package registry

import (
	"context"
	"encoding/json"
	"errors"
	"iter"
	"net/http"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry/internal/wire"
)

// SubmitEndorsement posts a signed endorsement, which is its own authentication.
// It supersedes the issuer's last for that subject and vertical.
func (c *Client) SubmitEndorsement(ctx context.Context, endorsement []byte) error {
	if !c.unmade() {
		defer c.revocation.forget()
	}
	return c.submit(ctx, "/skill/endorse", endorsement)
}

// SubmitProof posts a signed interaction proof, within 72 hours of its timestamp.
func (c *Client) SubmitProof(ctx context.Context, proof []byte) error {
	return c.submit(ctx, "/interaction/proof", proof)
}

func (c *Client) submit(ctx context.Context, path string, signed []byte) error {
	if c.unmade() {
		return errNotMade
	}
	var names struct {
		Subject              struct{ ID string } `json:"credentialSubject"`
		Initiator, Responder struct{ DID string }
	}
	_ = json.Unmarshal(signed, &names) // only to know what to forget; the registry judges it
	defer c.scores.forget(names.Subject.ID, names.Initiator.DID, names.Responder.DID)
	return c.post(ctx, path, json.RawMessage(signed), nil)
}

// verifier checks what the registry lists, which is only what it has not revoked.
func (c *Client) verifier(ctx context.Context) (*artifact.Verifier, error) {
	operator, err := c.sharedOperator(ctx)
	if err != nil {
		return nil, err
	}
	return artifact.NewVerifier(artifact.Config{
		Resolver: did.Multi(did.NewStatic(operator), c), Revocation: revocation.SkipChecks(), Registry: operator.ID, Clock: c.config.Clock,
	})
}

// verifiedList verifies each artifact under the keys of the time at which the
// registry received it, and checks that it belongs in the list.
func verifiedList[T any](ctx context.Context, c *Client, path string,
	verify func(*artifact.Verifier, context.Context, []byte) (artifact.Verified[T], error), belongs func(T) bool,
) iter.Seq2[artifact.Verified[T], error] {
	return list(ctx, c, path, func(item wire.Received) (artifact.Verified[T], error) {
		v, err := c.verifier(ctx)
		if err != nil {
			return artifact.Verified[T]{}, err
		}
		// A key that was retired within the same tick of the clock had still signed before.
		verified, err := verify(v.ReceivedAt(item.ReceivedAt.Add(-1)), ctx, item.Record)
		switch {
		case errors.Is(err, moltrust.ErrExpired), errors.Is(err, moltrust.ErrNotYetValid): // by this clock, which may differ from the registry's
			err = errSkip
		case err == nil && !belongs(verified.Claims()):
			err = badAnswer("the list holds %.64q, which is about others", item.ID)
		}
		return verified, err
	})
}

// Endorsements yields the endorsements in force that an agent has received,
// oldest first. It fetches pages as it goes, and stops after an error.
func (c *Client) Endorsements(ctx context.Context, id string) iter.Seq2[artifact.Verified[artifact.Endorsement], error] {
	return verifiedList(ctx, c, at("/skill/endorsements/", id), (*artifact.Verifier).VerifyEndorsement,
		func(e artifact.Endorsement) bool { return e.Subject == id })
}

// EndorsementsGiven is [Client.Endorsements] for those that an agent has issued.
func (c *Client) EndorsementsGiven(ctx context.Context, id string) iter.Seq2[artifact.Verified[artifact.Endorsement], error] {
	return verifiedList(ctx, c, at("/skill/endorsements/given/", id), (*artifact.Verifier).VerifyEndorsement,
		func(e artifact.Endorsement) bool { return e.Issuer == id })
}

// Proofs is [Client.Endorsements] for the interaction proofs that name an agent.
func (c *Client) Proofs(ctx context.Context, id string) iter.Seq2[artifact.Verified[artifact.Interaction], error] {
	return verifiedList(ctx, c, at("/interaction/proofs/", id), (*artifact.Verifier).VerifyInteraction,
		func(in artifact.Interaction) bool { return in.Initiator.DID == id || in.Responder.DID == id })
}

// A Violation is a verified violation record, with its reversal. To store or
// send one, use Record.JSON, because json.Marshal leaves out all that was verified.
type Violation struct {
	Record artifact.Verified[artifact.Violation]
	// Reversal is nil while the record stands.
	Reversal *artifact.Verified[artifact.Reversal]
}

// RecordViolation has the registry sign, store and anchor a record. It needs the
// admin key. An empty Principal is the one that the agent registered under, or
// else the agent itself. The registry sets IssuedAt.
func (c *Client) RecordViolation(ctx context.Context, v artifact.Violation) (Violation, error) {
	request := wire.ViolationRequest{ID: v.ID}
	request.Subject.Agent, request.Subject.Principal = v.Agent, v.Principal
	request.Violation.Type, request.Violation.InteractionID, request.Violation.Description = v.Type, v.InteractionID, v.Description
	request.Adjudication.Type, request.Adjudication.Reference, request.Adjudication.ConfirmedAt = v.AdjudicatorType, v.AdjudicatorReference, v.ConfirmedAt
	defer c.changed(v.Agent)
	record, err := c.exchange(ctx, http.MethodPost, "/violation/record", request)
	if err != nil {
		return Violation{}, err
	}
	return c.openViolation(ctx, wire.ViolationItem{Record: record}, func(got artifact.Violation) bool { return got.Agent == v.Agent })
}

// ReverseViolation records that an adjudicator has reversed a decision. It needs the admin key.
func (c *Client) ReverseViolation(ctx context.Context, id, adjudicatorReference string) (Violation, error) {
	defer c.changed()
	if err := c.post(ctx, at("/violation/", id)+"/reverse", wire.ReversalRequest{Reference: adjudicatorReference}, nil); err != nil {
		return Violation{}, err
	}
	return c.Violation(ctx, id)
}

// Violation returns a record by its id.
func (c *Client) Violation(ctx context.Context, id string) (Violation, error) {
	var item wire.ViolationItem
	if err := c.get(ctx, at("/violation/", id), &item.Record); err != nil {
		return Violation{}, err
	}
	if err := c.get(ctx, at("/violation/reversal/", id), &item.Reversal); err != nil && !errors.Is(err, ErrNotFound) {
		return Violation{}, err
	}
	return c.openViolation(ctx, item, func(v artifact.Violation) bool { return wire.IDKey(v.ID) == wire.IDKey(id) })
}

// Violations yields the records that name a DID as agent or as principal, reversed ones too.
func (c *Client) Violations(ctx context.Context, id string) iter.Seq2[Violation, error] {
	return list(ctx, c, at("/violation/agent/", id), func(item wire.ViolationItem) (Violation, error) {
		return c.openViolation(ctx, item, func(v artifact.Violation) bool { return v.Agent == id || v.Principal == id })
	})
}

func (c *Client) openViolation(ctx context.Context, item wire.ViolationItem, wanted func(artifact.Violation) bool) (Violation, error) {
	v, err := c.verifier(ctx)
	if err != nil {
		return Violation{}, err
	}
	record, err := v.VerifyViolation(ctx, item.Record)
	if err != nil {
		return Violation{}, err
	}
	if !wanted(record.Claims()) {
		return Violation{}, badAnswer("it is another violation than was asked for")
	}
	if item.Reversal == nil {
		return Violation{Record: record}, nil
	}
	reversal, err := v.VerifyReversal(ctx, item.Reversal)
	if err != nil {
		return Violation{}, err
	}
	if reversal.Claims().RecordID != record.Claims().ID {
		return Violation{}, badAnswer("the reversal is that of another violation")
	}
	return Violation{record, &reversal}, nil
}
