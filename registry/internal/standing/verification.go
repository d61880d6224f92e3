package standing

import (
	"context"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/store"
)

// A Verification checks the artifacts of one request. That can take a call to a
// revocation endpoint, so it happens before the write and outside its lock.
type Verification struct {
	*artifact.Verifier
	keys map[string]int // how many each signer had when it was first resolved
}

// NewVerification begins the verification of one request.
func (s *Source) NewVerification() (Verification, error) {
	keys := map[string]int{}
	resolve := func(ctx context.Context, id string) (*did.Document, error) {
		document, err := s.Resolve(ctx, id)
		if err == nil && keys[id] == 0 {
			keys[id] = len(document.Keys)
		}
		return document, err
	}
	verifier, err := artifact.NewVerifier(artifact.Config{
		Resolver: did.ResolverFunc(resolve), Revocation: s, Registry: s.Operator.ID, Clock: s.Clock,
	})
	return Verification{verifier, keys}, err
}

// StillHolds refuses the write if a signer has since rotated its key or been deactivated.
func (v Verification) StillHolds(c *api.Call, w *store.Writer) error {
	for id, keys := range v.keys {
		agent, err := w.Agent(c.Ctx, id)
		if registered, err := api.Exists(err); err != nil {
			return err
		} else if !registered {
			continue
		}
		if !agent.Active() {
			return api.Deactivated.Errorf("%s is deactivated", id)
		}
		document, err := did.ParseDocument(agent.Document)
		if err != nil {
			return api.Fault(err)
		}
		if len(document.Keys) != keys {
			return api.BadSignature.Errorf("%s has just replaced its key", id)
		}
	}
	return nil
}
