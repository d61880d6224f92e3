package main

import (
	"cmp"
	"context"
	"encoding/json"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

var prices = map[string]aae.Amount{"rooms/double": "180", "rooms/suite": "2400"}

// newVerifier says whom the hotel believes: one principal, and its registry for keys, revocations and scores.
func (w *world) newVerifier(principal string) (*aae.Verifier, error) {
	return aae.NewVerifier(aae.Config{
		Principals: []string{principal}, Vertical: vertical,
		Resolver: w.registry, Revocation: w.registry,
		Score: w.registry.Score, MinScore: 60,
	})
}

// check is all of the hotel's checking. The delivery arrives verified, under attestation A.
func (h *hotel) check(ctx context.Context, d moltua.Delivery, task moltprotocol.Task) (*aae.Grant, error) {
	// Who is calling: a number that a carrier registered, under a root that the hotel trusts.
	if _, _, err := h.agent.Card(ctx, d.Caller, h.trust); err != nil {
		return nil, err
	}
	var call aae.Call
	if err := json.Unmarshal(task.Message.Parts[0].Data, &call); err != nil {
		return nil, err
	}
	// The hotel, not the caller, says what this does and what it costs.
	call.Action, call.Amount, call.Currency = "book", cmp.Or(prices[call.Resource], "no such room"), "EUR"
	// What it may do: signatures, holder, revocation, envelope and score.
	return h.verifier.Authorize(ctx, call, d.CallerOwns)
}
