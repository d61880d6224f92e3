package store

import (
	"context"
	"slices"
	"time"
)

// purgeRows bounds one transaction, since other writes wait for it.
const purgeRows = 1000

// Purge deletes spent nonces and changes, and the behavioural records received
// before cutoff. DID documents, violations, revocations, envelopes, flags and
// anchors are kept for good.
func (s *Store) Purge(ctx context.Context, now, cutoff time.Time) error {
	old := Time{cutoff}
	for _, p := range []struct {
		table, key, where string
		args              []any
		scored            []string // the columns that name an agent whose score changes
	}{
		{"registry_nonces", "scope, nonce", "expires_at <= ?", []any{Time{now}}, nil},
		{"registry_changes", "seq", "seq < (SELECT seq FROM registry_changes ORDER BY seq DESC LIMIT 1 OFFSET ?)", []any{MaxChanges}, nil},
		{"registry_endorsements", "seq", "received_at < ? AND expires_at <= ?", []any{old, Time{now}}, nil},
		{"registry_proofs", "seq", "received_at < ?", []any{old}, []string{"initiator", "responder"}},
		{"registry_imports", "did, system", "received_at < ?", []any{old}, []string{"did"}},
		{"registry_edges", "seq", "received_at < ?", []any{old}, nil},
		{"registry_records", "seq", "kind IN (?, ?, ?, ?) AND received_at < ?",
			[]any{string(Verdicts), string(Denials), string(Reports), string(Warnings), old}, nil},
	} {
		doomed := " FROM " + p.table + " WHERE (" + p.key + ") IN (SELECT " + p.key + " FROM " + p.table +
			" WHERE " + p.where + " ORDER BY " + p.key + " LIMIT ?)"
		args := slices.Concat(p.args, []any{purgeRows})
		for {
			var due bool // asked outside the lock, as mostly nothing is
			if err := s.scan(ctx, "SELECT EXISTS (SELECT 1 FROM "+p.table+" WHERE "+p.where+")", p.args, &due); err != nil {
				return err
			} else if !due {
				break
			}
			if err := s.Write(ctx, func(w *Writer) error {
				for _, column := range p.scored {
					w.touched = true
					if err := w.exec(ctx, "INSERT INTO registry_changes (did) SELECT DISTINCT "+column+doomed, args...); err != nil {
						return err
					}
				}
				return w.exec(ctx, "DELETE"+doomed, args...)
			}); err != nil {
				return err
			}
		}
	}
	return nil
}
