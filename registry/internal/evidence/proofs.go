package evidence

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"slices"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// maxOneSided bounds the proofs that one agent can put on another's list without its signature.
const maxOneSided = 1000

// An interaction is a proof that has been verified, and waits to be stored.
type interaction struct {
	store.SignedProof
	verification standing.Verification
}

// AddProof serves POST /interaction/proof.
func (h *Handlers) AddProof(c *api.Call) (any, error) {
	answer := new(wire.Accepted)
	return answer, h.Standing.Admit(c.Ctx, func(v standing.Verification) error {
		verified, err := v.VerifyInteraction(c.Ctx, c.Body)
		if err != nil {
			return err
		}
		claims, body := verified.Claims(), verified.JSON()
		p := store.Proof{
			ProofKey: store.ProofKey{ID: wire.IDKey(claims.ID), Initiator: claims.Initiator.DID, Responder: claims.Responder.DID},
			Outcome:  string(claims.Outcome), OneSided: claims.OneSided, HappenedAt: store.Time{Time: claims.Timestamp}, ReceivedAt: c.Now,
		}
		if err := cmp.Or(claims.CheckSubmission(c.Now.Time), checkStorable(claims.ID, body, score.FromInteraction(verified)),
			checkLasting(body), v.Registered(p.Initiator), v.Registered(p.Responder)); err != nil {
			return err
		}
		if err := h.checkOneSided(c.Ctx, p); err != nil {
			return err
		}
		answer.ID = claims.ID
		return h.proofs.Submit(c.Ctx, interaction{store.SignedProof{Proof: p, Body: body}, v})
	})
}

// checkLasting refuses a proof with a signature that expires. It would stay in both
// parties' scores, while whoever verifies their lists would no longer see it.
func checkLasting(proof []byte) error {
	if !bytes.Contains(proof, []byte(`"expires":`)) { // The proof is in canonical form.
		return nil
	}
	var members map[string]json.RawMessage
	if err := json.Unmarshal(proof, &members); err != nil {
		return api.Fault(err)
	}
	for _, name := range []string{"proofInitiator", "proofResponder"} {
		var signature map[string]json.RawMessage
		if json.Unmarshal(members[name], &signature) == nil && signature["expires"] != nil {
			return api.Malformed.Errorf("%s.expires: the registry takes no proof whose signature expires", name)
		}
	}
	return nil
}

// checkOneSided counts outside the write, so requests that arrive together may pass the limit by their number.
func (h *Handlers) checkOneSided(ctx context.Context, p store.Proof) error {
	if !p.OneSided {
		return nil
	}
	n, err := h.Store.OneSidedProofs(ctx, p.Initiator, p.Responder, maxOneSided)
	if err == nil && n == maxOneSided {
		err = api.Conflict.Errorf("an agent files at most %d one-sided proofs about one other", maxOneSided)
	}
	return err
}

func (h *Handlers) storeProofs(ctx context.Context, w *store.Writer, items []interaction) ([]error, error) {
	var keys []store.ProofKey
	var parties []string
	for _, in := range items {
		keys = append(keys, in.ProofKey)
		parties = append(parties, in.Initiator, in.Responder)
	}
	signers, err := w.Signers(ctx, parties)
	if err != nil {
		return nil, err
	}
	agents, err := w.Agents(ctx, parties)
	if err != nil {
		return nil, err
	}
	stored, err := w.StoredProofs(ctx, keys)
	if err != nil {
		return nil, err
	}
	best := map[store.ProofKey]store.Proof{}
	for _, p := range stored {
		best[p.ProofKey] = p
	}

	var taken []store.SignedProof
	refusals := make([]error, len(items))
	for i, in := range items {
		var duplicate error
		if old, found := best[in.ProofKey]; found && !outranks(in.Proof, old) {
			duplicate = api.About(store.ErrDuplicate, "proof %s", in.ID)
		}
		allowed := h.Share(in.Initiator, true)
		refusals[i] = cmp.Or(in.verification.Holds(agents), duplicate, allowed.Check(signers[in.Initiator], in.ReceivedAt))
		if refusals[i] != nil {
			continue
		}
		allowed.Spend(signers[in.Initiator], in.ReceivedAt, len(in.Body))
		noteNamed(signers[in.Initiator], in.ReceivedAt)
		noteNamed(signers[in.Responder], in.ReceivedAt)
		best[in.ProofKey] = in.Proof
		taken = slices.DeleteFunc(taken, func(p store.SignedProof) bool { return p.ProofKey == in.ProofKey })
		taken = append(taken, in.SignedProof)
	}

	for _, old := range stored {
		if outranks(best[old.ProofKey], old) {
			if err := w.DropProof(ctx, old.ProofKey); err != nil {
				return nil, err
			}
		}
	}
	return refusals, w.AddProofs(ctx, taken)
}

// outranks orders two proofs of one interaction as scoring does: one that both
// have signed comes first, and then the worse outcome. So neither party can keep
// out a proof that it signed by filing a kinder one under the same id.
func outranks(p, other store.Proof) bool {
	if p.OneSided != other.OneSided {
		return other.OneSided
	}
	outcomes := []artifact.Outcome{artifact.OutcomeCompleted, artifact.OutcomePartial, artifact.OutcomeDisputed, artifact.OutcomeFailed}
	return slices.Index(outcomes, artifact.Outcome(p.Outcome)) > slices.Index(outcomes, artifact.Outcome(other.Outcome))
}

// Proofs serves GET /interaction/proofs/{did}.
func (h *Handlers) Proofs(c *api.Call) (any, error) {
	return h.listFor(c, func(id string, p store.Page) ([]store.Record, error) { return h.Store.Proofs(c.Ctx, id, p) })
}
