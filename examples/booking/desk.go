package main

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"sync"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltua"
	"github.com/molt-go/molt/registry"
)

const (
	intentBook = "book"
	intentSign = "sign-proof"
)

// A hotel takes bookings, and countersigns the proofs of those that it took.
type hotel struct {
	party
	agent     *moltua.Agent
	trust     certchain.Trust
	verifier  *aae.Verifier
	artifacts *artifact.Verifier
	registry  *registry.Client
	bookings  sync.Map // reference to the DID that booked
}

func (h *hotel) handle(ctx context.Context, d moltua.Delivery, task moltprotocol.Task) (moltprotocol.Answer, error) {
	if task.Intent == intentSign {
		if err := h.countersign(ctx, task); err != nil {
			return refusal(err.Error()), nil
		}
		return moltprotocol.TextAnswer("signed and submitted"), nil
	}
	grant, err := h.check(ctx, d, task)
	if err != nil {
		return refusal(string(aae.ReasonOf(err))), nil
	}
	reference := rand.Text()
	h.bookings.Store(reference, grant.Holder)
	answer := moltprotocol.TextAnswer(string(grant.Decision.Reason))
	answer.Metadata = moltprotocol.Metadata{"booking": reference}
	return answer, nil
}

func refusal(text string) moltprotocol.Answer {
	answer := moltprotocol.TextAnswer(text)
	answer.State = moltprotocol.StateFailed
	return answer
}

// A proofRequest is the travel agent's half of an interaction proof, with the record behind its hash.
type proofRequest struct{ Proposal, Record []byte }

func (h *hotel) countersign(ctx context.Context, task moltprotocol.Task) error {
	var request proofRequest
	if err := json.Unmarshal(task.Message.Parts[0].Data, &request); err != nil {
		return err
	}
	proposal, err := h.artifacts.VerifyProposal(ctx, request.Proposal)
	if err != nil {
		return err
	}
	// A signature agrees to every claim, so the hotel signs once, and only for a booking that this agent made.
	claims := proposal.Claims()
	if _, err := claims.VerifyOutcome(request.Record); err != nil {
		return err
	}
	if claims.Outcome != artifact.OutcomeCompleted || !h.bookings.CompareAndDelete(claims.Session, claims.Initiator.DID) {
		return errors.New("no such booking")
	}
	proof, err := artifact.Countersign(h.signer, proposal)
	if err != nil {
		return err
	}
	return h.registry.SubmitProof(ctx, proof)
}
