package store

import (
	"context"
	"strings"
)

// A ProofKey names an interaction. Its id is unique for its two parties.
type ProofKey struct{ ID, Initiator, Responder string }

// A Proof is the scored members of an interaction proof.
type Proof struct {
	ProofKey
	Outcome                string
	OneSided               bool
	HappenedAt, ReceivedAt Time
}

const proofColumns = `id, initiator, responder, outcome, single_sig, happened_at, received_at`

func (p *Proof) fields() []any {
	return []any{&p.ID, &p.Initiator, &p.Responder, &p.Outcome, &p.OneSided, &p.HappenedAt, &p.ReceivedAt}
}

// StoredProofs finds the proofs that have these keys.
func (r Reader) StoredProofs(ctx context.Context, keys []ProofKey) ([]Proof, error) {
	return lookup[Proof](ctx, r, proofColumns, "registry_proofs", `id = k0 AND initiator = k1 AND responder = k2`,
		keysOf(keys, func(k ProofKey) key { return key{k.ID, k.Initiator, k.Responder} }))
}

// OneSidedProofs counts, up to limit, the proofs between two agents that the responder has not signed.
func (r Reader) OneSidedProofs(ctx context.Context, initiator, responder string, limit int) (n int, err error) {
	err = r.scan(ctx, `SELECT COUNT(*) FROM (SELECT 1 FROM registry_proofs WHERE single_sig AND initiator = ? AND responder = ? LIMIT ?) AS some_proofs`,
		[]any{initiator, responder, limit}, &n)
	return n, err
}

// A SignedProof is a proof with its signed form.
type SignedProof struct {
	Proof
	Body []byte
}

// AddProofs stores proofs whose keys are free. It needs the lock on their parties.
func (w *Writer) AddProofs(ctx context.Context, proofs []SignedProof) error {
	rows := make([][]any, len(proofs))
	for i, p := range proofs {
		rows[i] = []any{p.ID, p.Initiator, p.Responder, p.Outcome, p.OneSided, p.HappenedAt, p.ReceivedAt, p.Body}
		w.touch(p.Initiator)
		if !p.OneSided {
			w.touch(p.Responder)
		}
	}
	added, err := w.insertRows(ctx, "registry_proofs ("+proofColumns+", body)", rows, "")
	w.counts["interactions"] += added
	return err
}

// DropProof makes way for another proof of the same interaction.
func (w *Writer) DropProof(ctx context.Context, k ProofKey) error {
	w.counts["interactions"]--
	return w.exec(ctx, `DELETE FROM registry_proofs WHERE id = ? AND initiator = ? AND responder = ?`, k.ID, k.Initiator, k.Responder)
}

// The parts that an agent can have in a proof. Each is a range of one index.
const (
	asInitiator     = `initiator = ?`
	asCountersigner = `responder = ? AND single_sig = FALSE`
	asAbsentParty   = `responder = ? AND single_sig = TRUE`
)

// Proofs lists the proofs that name an agent.
func (r Reader) Proofs(ctx context.Context, did string, p Page) ([]Record, error) {
	// Each part stops at the limit, so a page costs the same however busy the agent is.
	var parts []string
	var args []any
	for _, part := range []string{asInitiator, asCountersigner, asAbsentParty} {
		parts = append(parts, `SELECT * FROM (SELECT seq, id, initiator, received_at, body FROM registry_proofs
			WHERE `+part+` AND seq > ? ORDER BY seq LIMIT ?) AS part`)
		args = append(args, did, p.After, p.Limit)
	}
	return all[Record](ctx, r, strings.Join(parts, ` UNION ALL `)+` ORDER BY seq LIMIT ?`, append(args, p.Limit)...)
}
