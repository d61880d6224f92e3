package registry

import (
	"context"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry/internal/store"
)

// A verification checks the artifacts of one request. That can take a call to a
// revocation endpoint, so it happens before the write and outside its lock.
type verification struct {
	*artifact.Verifier
	keys map[string]int // how many each signer had when it was first resolved
}

func (r *Registry) newVerification() (verification, error) {
	keys := map[string]int{}
	resolve := func(ctx context.Context, id string) (*did.Document, error) {
		document, err := r.resolve(ctx, id)
		if err == nil && keys[id] == 0 {
			keys[id] = len(document.Keys)
		}
		return document, err
	}
	verifier, err := artifact.NewVerifier(artifact.Config{
		Resolver: did.ResolverFunc(resolve), Revocation: revocation.SourceFunc(r.status), Registry: r.document.ID, Clock: r.config.Clock,
	})
	return verification{verifier, keys}, err
}

// stillHolds refuses the write if a signer has since rotated its key or been deactivated.
func (v verification) stillHolds(c *call, w *store.Writer) error {
	for id, keys := range v.keys {
		agent, err := w.Agent(c.ctx, id)
		if registered, err := exists(err); err != nil {
			return err
		} else if !registered {
			continue
		}
		if !agent.Active() {
			return deactivated.errorf("%s is deactivated", id)
		}
		document, err := did.ParseDocument(agent.Document)
		if err != nil {
			return ownFault{err}
		}
		if len(document.Keys) != keys {
			return badSignature.errorf("%s has just replaced its key", id)
		}
	}
	return nil
}

// retirement dates the end of an agent's key: now, or when the last thing that it
// signed was received, if a replica's clock or a race makes that later. Otherwise
// that item would never verify again, and would spoil the other party's list.
func retirement(c *call, w *store.Writer, id string) (store.Time, error) {
	last, err := w.LastSigned(c.ctx, id)
	if last.After(c.now.Time) {
		return last, err
	}
	return c.now, err
}
