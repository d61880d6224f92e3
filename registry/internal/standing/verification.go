package standing

import (
	"bytes"
	"context"
	"maps"
	"slices"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/store"
)

// A Verification checks the artifacts of one request. That can take a call to a
// revocation endpoint, so it happens before the write and outside its locks. The
// write then asks whether it still holds.
type Verification struct {
	*artifact.Verifier
	// signers holds each document as it was first resolved.
	signers map[string]resolved
	cache   *documentCache
}

// NewVerification begins the verification of one request.
func (s *Source) NewVerification() (Verification, error) { return s.newVerification(s.resolve, s) }

func (s *Source) newVerification(resolve func(context.Context, string) (resolved, error), revocations revocation.Source) (Verification, error) {
	signers := map[string]resolved{}
	once := func(ctx context.Context, id string) (*did.Document, error) {
		if first, found := signers[id]; found {
			return first.document, nil
		}
		found, err := resolve(ctx, id)
		if err == nil {
			signers[id] = found
		}
		return found.document, err
	}
	verifier, err := artifact.NewVerifier(artifact.Config{
		Resolver: did.ResolverFunc(once), Revocation: revocations, Registry: s.Operator.ID, Providers: s.Providers, Clock: s.Clock,
	})
	return Verification{verifier, signers, &s.documents}, err
}

// Admit runs attempt, which verifies and stores one piece of evidence, without a
// query before the write. Its verification takes documents from a cache and does
// not read the registry's own revocations. So the write has to call
// [Verification.Holds], and to ask [RevocationsOf] about a credential.
//
// If attempt is refused and a document turns out to have changed, it runs again.
func (s *Source) Admit(ctx context.Context, attempt func(Verification) error) error {
	cached := map[string]resolved{}
	resolve := func(ctx context.Context, id string) (resolved, error) {
		if entry, found := s.documents.get(id); found {
			cached[id] = entry
			return entry, nil
		}
		return s.resolveAndCache(ctx, id)
	}
	v, err := s.newVerification(resolve, revocation.SourceFunc(s.statusElsewhere))
	if err != nil {
		return err
	}
	refused := attempt(v)
	if refused == nil || api.Refusal(refused) == nil {
		return refused
	}
	outdated := false
	for id, old := range cached {
		current, err := s.resolveAndCache(ctx, id)
		if err != nil {
			return err
		}
		outdated = outdated || !bytes.Equal(current.stored, old.stored)
	}
	if !outdated {
		return refused
	}
	if v, err = s.newVerification(s.resolve, revocation.SourceFunc(s.statusElsewhere)); err != nil {
		return err
	}
	return attempt(v)
}

func (s *Source) resolveAndCache(ctx context.Context, id string) (resolved, error) {
	found, err := s.resolve(ctx, id)
	if err == nil && found.stored != nil {
		s.documents.put(id, found)
	}
	return found, err
}

// Registered refuses a DID that was not resolved as an agent of this registry.
func (v Verification) Registered(id string) error {
	if v.signers[id].stored == nil {
		return api.About(store.ErrNotFound, "agent %s", id)
	}
	return nil
}

// Holds refuses the write if a signer has since rotated its key or been
// deactivated. The agents must include every signer that is registered.
func (v Verification) Holds(agents Agents) error {
	for id, then := range v.signers {
		agent, registered := agents[id]
		if !registered {
			continue
		}
		if err := CheckActive(agent); err != nil {
			return err
		}
		if bytes.Equal(agent.Document, then.stored) {
			continue
		}
		document, err := did.ParseDocument(agent.Document)
		if err != nil {
			return api.Fault(err)
		}
		v.cache.put(id, resolved{document, agent.Document}) // or every later write would parse it under its locks
		if err := CheckSameKey(then.document, document); err != nil {
			return err
		}
	}
	return nil
}

// StillHolds is [Verification.Holds] within store.Store.Write.
func (v Verification) StillHolds(ctx context.Context, w *store.Writer) error {
	agents, err := w.Agents(ctx, slices.Collect(maps.Keys(v.signers)))
	if err != nil {
		return err
	}
	return v.Holds(agents)
}
