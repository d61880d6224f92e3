package main

import (
	"context"
	"fmt"
	"time"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/moltrust/score"
)

// world holds the parties, and the little of a registry that the story needs.
type world struct {
	traveler, agent, hotel, registry *did.Signer

	docs     *did.Static
	revoked  revocation.List
	verifier *artifact.Verifier

	seen     artifact.SeenProofs
	evidence score.Graph
	seeds    []string
}

func newWorld(ctx context.Context) (*world, error) {
	w := &world{docs: did.NewStatic()}
	var err error
	if w.verifier, err = artifact.NewVerifier(artifact.Config{Resolver: w.docs, Revocation: &w.revoked}); err != nil {
		return nil, err
	}
	for _, party := range []**did.Signer{&w.traveler, &w.agent, &w.hotel, &w.registry} {
		if *party, err = w.join(); err != nil {
			return nil, err
		}
	}
	for range 3 { // with fewer endorsers a score is withheld
		if err := w.addEndorser(ctx); err != nil {
			return nil, err
		}
	}
	return w, nil
}

func (w *world) join() (*did.Signer, error) {
	signer, err := did.GenerateSigner()
	if err == nil {
		w.docs.Put(signer.Document())
	}
	return signer, err
}

// addEndorser adds a seed agent that the registry vouches for, and that endorses
// the travel agent.
func (w *world) addEndorser(ctx context.Context) error {
	seed, err := w.join()
	if err != nil {
		return err
	}
	data, err := artifact.IssueEndorsement(seed, artifact.Endorsement{
		Subject: w.agent.DID(), Vertical: travel, Weight: 0.9, Basis: artifact.BasisOperator,
	})
	if err != nil {
		return err
	}
	endorsement, err := w.verifier.VerifyEndorsement(ctx, data)
	if err != nil {
		return err
	}
	w.seeds = append(w.seeds, seed.DID())
	return w.evidence.Add(score.FromEndorsement(endorsement), score.Bootstrap{Agent: seed.DID(), Weight: 60, RegisteredAt: time.Now()})
}

func (w *world) scoreOf(ctx context.Context, agent string) (score.Result, error) {
	scores, err := w.evidence.Compute(ctx, time.Now(), score.WithAnchors(w.seeds...))
	if err != nil {
		return score.Result{}, err
	}
	result, ok := scores.Lookup(agent)
	if !ok {
		return result, fmt.Errorf("there is no evidence about %s", agent)
	}
	return result, nil
}

func (w *world) signedScore(ctx context.Context, agent string) ([]byte, error) {
	result, err := w.scoreOf(ctx, agent)
	if err != nil {
		return nil, err
	}
	return score.SignResponse(w.registry, score.Response{Result: result, ComputedAt: time.Now()})
}

// submit counts an interaction proof once, and returns its initiator's new score.
func (w *world) submit(ctx context.Context, data []byte) (score.Result, error) {
	proof, err := w.verifier.VerifyInteraction(ctx, data)
	if err == nil {
		err = proof.Claims().CheckSubmission(time.Now())
	}
	if err == nil {
		err = w.seen.Record(proof)
	}
	if err == nil {
		err = w.evidence.Add(score.FromInteraction(proof))
	}
	if err != nil {
		return score.Result{}, err
	}
	return w.scoreOf(ctx, proof.Claims().Initiator.DID)
}
