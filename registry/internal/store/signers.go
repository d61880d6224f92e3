package store

import (
	"context"
	"errors"
	"slices"

	"github.com/molt-go/molt/internal/sqldb"
)

// A Signer is what the registry keeps about a DID that has something stored,
// registered or not. Its row is also the lock on that DID's evidence.
type Signer struct {
	DID string
	// LastNamed is when the last evidence arrived that needs its keys or its being active.
	LastNamed Time
	// RepaidAt is when its daily share will be whole again.
	RepaidAt Time
	// Kept is the bytes that retention will never delete, and Revocations counts
	// those of ids that are not reserved.
	Kept, Revocations int64
}

const signerColumns = `did, last_named, repaid_at, kept, revocations`

func (s *Signer) fields() []any {
	return []any{&s.DID, &s.LastNamed, &s.RepaidAt, &s.Kept, &s.Revocations}
}

type lockedSigner struct{ was, is Signer }

// PeekSigner reads a signer without its lock. One that has nothing stored is all zero.
func (r Reader) PeekSigner(ctx context.Context, did string) (Signer, error) {
	s, err := one[Signer](ctx, r, `SELECT `+signerColumns+` FROM registry_signers WHERE did = ?`, did)
	if errors.Is(err, ErrNotFound) {
		return Signer{DID: did}, nil
	}
	return s, err
}

// Signer is [Writer.Signers] for one.
func (w *Writer) Signer(ctx context.Context, did string) (*Signer, error) {
	signers, err := w.Signers(ctx, []string{did})
	return signers[did], err
}

// Signers locks signers until the commit, which stores any change made to them.
// A transaction that needs several must ask for them all at once.
func (w *Writer) Signers(ctx context.Context, dids []string) (map[string]*Signer, error) {
	var missing []string
	for _, did := range dids {
		if w.signers[did] == nil {
			w.signers[did] = &lockedSigner{was: Signer{DID: did}, is: Signer{DID: did}}
			missing = append(missing, did)
		}
	}
	if err := w.lockSigners(ctx, missing); err != nil {
		return nil, err
	}
	signers := make(map[string]*Signer, len(dids))
	for _, did := range dids {
		signers[did] = &w.signers[did].is
	}
	return signers, nil
}

func (w *Writer) lockSigners(ctx context.Context, dids []string) error {
	if len(dids) == 0 {
		return nil
	}
	if w.db.Dialect == sqldb.Postgres {
		// An update whose condition fails still locks the row, and leaves no dead one behind.
		slices.Sort(dids)
		if err := w.exec(ctx, `INSERT INTO registry_signers (`+signerColumns+`)
			SELECT value, 0, 0, 0, 0 FROM json_array_elements_text(?::text::json)
			ON CONFLICT (did) DO UPDATE SET kept = 0 WHERE FALSE`, asJSON(dids)); err != nil {
			return err
		}
	}
	found, err := lookup[Signer](ctx, w.Reader, signerColumns, "registry_signers", `did = k0`, singleKeys(dids))
	for _, s := range found {
		*w.signers[s.DID] = lockedSigner{was: s, is: s}
	}
	return err
}

func (w *Writer) saveSigners(ctx context.Context) error {
	var rows [][]any
	for _, s := range w.signers {
		if s.is != s.was {
			rows = append(rows, []any{s.is.DID, s.is.LastNamed, s.is.RepaidAt, s.is.Kept, s.is.Revocations})
		}
	}
	_, err := w.insertRows(ctx, "registry_signers ("+signerColumns+")", rows, `ON CONFLICT (did) DO UPDATE SET
		last_named = excluded.last_named, repaid_at = excluded.repaid_at, kept = excluded.kept, revocations = excluded.revocations`)
	return err
}
