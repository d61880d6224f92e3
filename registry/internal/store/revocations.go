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

// Reservations finds those of the ids that are reserved.
func (r Reader) Reservations(ctx context.Context, ids []string) ([]Reservation, error) {
	return lookup[Reservation](ctx, r, reservationColumns, "registry_reservations", `id = k0`, singleKeys(ids))
}

// ReservationAt finds the reservation of a place in a status list.
func (r Reader) ReservationAt(ctx context.Context, list string, position int) (Reservation, error) {
	return one[Reservation](ctx, r, `SELECT `+reservationColumns+` FROM registry_reservations WHERE list = ? AND position = ?`, list, position)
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

// A Credential is named by its id and its issuer together.
type Credential struct{ ID, Issuer string }

func (c *Credential) fields() []any { return []any{&c.ID, &c.Issuer} }

// present says which of the credentials have a row in a table.
func (r Reader) present(ctx context.Context, table string, credentials []Credential) (map[Credential]bool, error) {
	found, err := lookup[Credential](ctx, r, `id, issuer`, table, `id = k0 AND issuer = k1`,
		keysOf(credentials, func(c Credential) key { return key{c.ID, c.Issuer} }))
	set := map[Credential]bool{}
	for _, c := range found {
		set[c] = true
	}
	return set, err
}

// Revoked says which of the credentials their issuers have revoked.
func (r Reader) Revoked(ctx context.Context, credentials []Credential) (map[Credential]bool, error) {
	return r.present(ctx, "registry_revocations", credentials)
}

// KnowsCredential reports whether the issuer has reserved or revoked the id, or submitted an endorsement with it.
func (r Reader) KnowsCredential(ctx context.Context, c Credential) (known bool, err error) {
	const its = ` WHERE id = ? AND issuer = ?)`
	err = r.scan(ctx, `SELECT EXISTS (SELECT 1 FROM registry_reservations`+its+` OR EXISTS (SELECT 1 FROM registry_revocations`+its+
		` OR EXISTS (SELECT 1 FROM registry_endorsements`+its, []any{c.ID, c.Issuer, c.ID, c.Issuer, c.ID, c.Issuer}, &known)
	return known, err
}

// KeptForGood reports whether the issuer has reserved the id, or has a revocation of it that retention never deletes.
func (r Reader) KeptForGood(ctx context.Context, c Credential) (kept bool, err error) {
	err = r.scan(ctx, `SELECT EXISTS (SELECT 1 FROM registry_reservations WHERE id = ? AND issuer = ?)
		OR EXISTS (SELECT 1 FROM registry_revocations WHERE id = ? AND issuer = ? AND ends_at = 0)`, []any{c.ID, c.Issuer, c.ID, c.Issuer}, &kept)
	return kept, err
}

// A Revocation ends a credential.
type Revocation struct {
	Credential
	Seq       int64
	Reason    string
	RevokedAt Time
	// EndsAt is when the credential expires, if the revocation need not outlast
	// its retention. It is only written.
	EndsAt Time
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

// Revoke stores a revocation, and takes an endorsement out of the scores. If there is
// one already, that stands, and is kept as long as r would be. It needs the lock on the issuer.
func (w *Writer) Revoke(ctx context.Context, r Revocation) error {
	if err := w.withdraw(ctx, `id = ? AND issuer = ?`, r.ID, r.Issuer); err != nil {
		return err
	}
	if err := w.exec(ctx, `UPDATE registry_revocations SET ends_at = ? WHERE id = ? AND issuer = ?`, r.EndsAt, r.ID, r.Issuer); err != nil {
		return err
	}
	return w.AddRevocations(ctx, []Revocation{r})
}

// AddRevocations stores the revocations that are new, and sets their bits.
func (w *Writer) AddRevocations(ctx context.Context, revocations []Revocation) error {
	if len(revocations) == 0 {
		return nil
	}
	// They become visible in order, so whoever follows the list by its cursor misses none.
	if err := w.tx.Lock(ctx, "registry revocations"); err != nil {
		return err
	}
	rows, ids := make([][]any, len(revocations)), make([]string, len(revocations))
	for i, r := range revocations {
		rows[i], ids[i] = []any{r.ID, r.Issuer, r.Reason, r.RevokedAt, r.EndsAt}, r.ID
	}
	added, err := w.insertRows(ctx, "registry_revocations ("+revocationColumns+", ends_at)", rows, `ON CONFLICT DO NOTHING`)
	if err != nil {
		return err
	}
	w.counts["revocations"] += added
	return w.exec(ctx, `UPDATE registry_reservations SET revoked = TRUE WHERE id`+w.among("text")+` AND EXISTS
		(SELECT 1 FROM registry_revocations AS r WHERE r.id = registry_reservations.id AND r.issuer = registry_reservations.issuer)`, asJSON(ids))
}
