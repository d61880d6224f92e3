package store

import "context"

// A Violation is a signed record, and its signed reversal if it has one.
type Violation struct {
	Seq                        int64
	ID, Agent, Principal, Type string
	ConfirmedAt                Time
	Body, Reversal             []byte
}

const (
	violationColumns = `id, agent, principal, type, confirmed_at, body`
	selectViolations = `SELECT seq, ` + violationColumns + `, reversal FROM registry_violations WHERE `
)

func (v *Violation) fields() []any {
	return []any{&v.Seq, &v.ID, &v.Agent, &v.Principal, &v.Type, &v.ConfirmedAt, &v.Body, &v.Reversal}
}

// Violation finds a record.
func (r Reader) Violation(ctx context.Context, id string) (Violation, error) {
	return one[Violation](ctx, r, selectViolations+`id = ?`, id)
}

// Violations lists the records that name a DID as agent or as principal.
func (r Reader) Violations(ctx context.Context, did string, p Page) ([]Violation, error) {
	return all[Violation](ctx, r, selectViolations+`(agent = ? OR principal = ?) AND seq > ? ORDER BY seq LIMIT ?`, did, did, p.After, p.Limit)
}

// Unresolved counts those of them that are not reversed.
func (r Reader) Unresolved(ctx context.Context, did string) (n int, err error) {
	err = r.scan(ctx, `SELECT COUNT(*) FROM registry_violations WHERE (agent = ? OR principal = ?) AND reversal IS NULL`, []any{did, did}, &n)
	return n, err
}

// AddViolation stores a record.
func (w *Writer) AddViolation(ctx context.Context, v Violation) error {
	if err := w.insert(ctx, "violations", "registry_violations ("+violationColumns+")", v.fields()[1:7]...); err != nil {
		return err
	}
	w.touch(v.Agent)
	return nil
}

// Reverse stores v's reversal, or fails with [ErrDuplicate] if it has one.
func (w *Writer) Reverse(ctx context.Context, v Violation, reversal []byte) error {
	if err := w.change(ctx, ErrDuplicate, `UPDATE registry_violations SET reversal = ? WHERE id = ? AND reversal IS NULL`, reversal, v.ID); err != nil {
		return err
	}
	w.Count("reversals")
	w.touch(v.Agent)
	return nil
}
