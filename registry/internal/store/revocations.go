package store

import "context"

// A Reservation is a credential id that the registry made for an issuer, with
// its place in a status list.
type Reservation struct {
	ID, Issuer, List string
	Position         int
}

const reservationColumns = `id, issuer, list, position`

func (r *Reservation) fields() []any { return []any{&r.ID, &r.Issuer, &r.List, &r.Position} }

// Reservation finds a reserved id.
func (r Reader) Reservation(ctx context.Context, id string) (Reservation, error) {
	return one[Reservation](ctx, r, `SELECT `+reservationColumns+` FROM registry_reservations WHERE id = ?`, id)
}

// ListLength returns how many places of a status list are taken.
func (r Reader) ListLength(ctx context.Context, list string) (n int, err error) {
	err = r.scan(ctx, `SELECT COALESCE(MAX(position) + 1, 0) FROM registry_reservations WHERE list = ?`, []any{list}, &n)
	return n, err
}

// EachRevoked passes f the revoked places of a status list that lie below length.
func (r Reader) EachRevoked(ctx context.Context, list string, length int, f func(Reservation) error) error {
	return each(ctx, r, f, `SELECT `+reservationColumns+` FROM registry_reservations WHERE revoked AND list = ? AND position < ?`, list, length)
}

// Reserve stores a reservation.
func (w *Writer) Reserve(ctx context.Context, r Reservation) error {
	return w.insert(ctx, "", "registry_reservations ("+reservationColumns+", revoked)", append(r.fields(), false)...)
}

// A Revocation ends the credential that has its id and its issuer.
type Revocation struct {
	Seq                int64
	ID, Issuer, Reason string
	RevokedAt          Time
}

const (
	revocationColumns = `id, issuer, reason, revoked_at`
	selectRevocations = `SELECT seq, ` + revocationColumns + ` FROM registry_revocations WHERE `
)

func (r *Revocation) fields() []any { return []any{&r.Seq, &r.ID, &r.Issuer, &r.Reason, &r.RevokedAt} }

// Revocation finds an issuer's revocation of an id, or anyone's if issuer is empty.
func (r Reader) Revocation(ctx context.Context, id, issuer string) (Revocation, error) {
	if issuer == "" {
		return one[Revocation](ctx, r, selectRevocations+`id = ? LIMIT 1`, id)
	}
	return one[Revocation](ctx, r, selectRevocations+`id = ? AND issuer = ?`, id, issuer)
}

// Revocations lists every revocation.
func (r Reader) Revocations(ctx context.Context, p Page) ([]Revocation, error) {
	return all[Revocation](ctx, r, selectRevocations+`seq > ? ORDER BY seq LIMIT ?`, p.After, p.Limit)
}

// Revoke stores a revocation, sets its bit, and takes an endorsement out of the scores.
func (w *Writer) Revoke(ctx context.Context, r Revocation) error {
	if err := w.insert(ctx, "revocations", "registry_revocations ("+revocationColumns+")", r.fields()[1:]...); err != nil {
		return err
	}
	if err := w.exec(ctx, `UPDATE registry_reservations SET revoked = TRUE WHERE id = ? AND issuer = ?`, r.ID, r.Issuer); err != nil {
		return err
	}
	return w.withdraw(ctx, `id = ? AND issuer = ?`, r.ID, r.Issuer)
}
