package store

import "context"

// An Endorsement is the scored members of a signed endorsement. Its id is unique for its issuer.
type Endorsement struct {
	ID, Issuer, Subject, Vertical   string
	Weight                          float64
	Basis                           string
	IssuedAt, ExpiresAt, ReceivedAt Time
}

const endorsementColumns = `id, issuer, subject, vertical, weight, basis, issued_at, expires_at, received_at`

func (e *Endorsement) fields() []any {
	return []any{&e.ID, &e.Issuer, &e.Subject, &e.Vertical, &e.Weight, &e.Basis, &e.IssuedAt, &e.ExpiresAt, &e.ReceivedAt}
}

// Credential returns the name under which the endorsement can be revoked.
func (e *Endorsement) Credential() Credential { return Credential{e.ID, e.Issuer} }

// An EndorsementRow is an endorsement with its place in the table.
type EndorsementRow struct {
	Endorsement
	// Seq is 0 until the row is stored.
	Seq int64
	// Replaced means that it is no longer its issuer's word on that subject and vertical.
	Replaced bool
	// Body is the signed form. It is only written.
	Body []byte
}

func (e *EndorsementRow) fields() []any { return append(e.Endorsement.fields(), &e.Seq) }

// Endorsement finds an endorsement, standing or not. With no issuer it finds the first of anyone's.
func (r Reader) Endorsement(ctx context.Context, id, issuer string) (Endorsement, error) {
	const query = `SELECT ` + endorsementColumns + ` FROM registry_endorsements WHERE id = ?`
	if issuer == "" {
		return one[Endorsement](ctx, r, query+` ORDER BY received_at, issuer LIMIT 1`, id)
	}
	return one[Endorsement](ctx, r, query+` AND issuer = ?`, id, issuer)
}

// StoredEndorsements says which of the credentials are stored as endorsements.
func (r Reader) StoredEndorsements(ctx context.Context, credentials []Credential) (map[Credential]bool, error) {
	return r.present(ctx, "registry_endorsements", credentials)
}

// LatestEndorsements returns, for each issuer and subject of the given ones, the
// endorsements that have not been replaced: at most one in each vertical.
func (r Reader) LatestEndorsements(ctx context.Context, like []Endorsement) ([]EndorsementRow, error) {
	return lookup[EndorsementRow](ctx, r, endorsementColumns+`, seq`, "registry_endorsements", `NOT replaced AND issuer = k0 AND subject = k1`,
		keysOf(like, func(e Endorsement) key { return key{e.Issuer, e.Subject} }))
}

// PutEndorsements adds the rows that are new, and ends the standing of the stored
// ones that are marked as replaced. It needs the lock on their issuers.
func (w *Writer) PutEndorsements(ctx context.Context, endorsements []*EndorsementRow) error {
	var rows [][]any
	var replaced []int64
	for _, e := range endorsements {
		switch {
		case e.Seq == 0:
			rows = append(rows, []any{e.ID, e.Issuer, e.Subject, e.Vertical, e.Weight, e.Basis, e.IssuedAt, e.ExpiresAt, e.ReceivedAt, !e.Replaced, e.Replaced, e.Body})
			w.touch(e.Subject)
		case e.Replaced:
			replaced = append(replaced, e.Seq)
			w.touch(e.Subject)
		}
	}
	added, err := w.insertRows(ctx, "registry_endorsements ("+endorsementColumns+", standing, replaced, body)", rows, "")
	if err != nil {
		return err
	}
	w.counts["endorsements"] += added
	if len(replaced) == 0 {
		return nil
	}
	return w.exec(ctx, `UPDATE registry_endorsements SET standing = FALSE, replaced = TRUE WHERE seq`+w.among("bigint"), asJSON(replaced))
}

// withdraw ends the standing of some endorsements. It needs the lock on their issuer.
func (w *Writer) withdraw(ctx context.Context, where string, args ...any) error {
	return w.touchEach(ctx, `UPDATE registry_endorsements SET standing = FALSE WHERE standing AND `+where+` RETURNING subject`, args...)
}

// EndorsementsOf lists the standing, unexpired endorsements that an agent received.
func (r Reader) EndorsementsOf(ctx context.Context, did string, now Time, p Page) ([]Record, error) {
	return r.endorsements(ctx, "subject", did, now, p)
}

// EndorsementsBy lists those that it gave.
func (r Reader) EndorsementsBy(ctx context.Context, did string, now Time, p Page) ([]Record, error) {
	return r.endorsements(ctx, "issuer", did, now, p)
}

func (r Reader) endorsements(ctx context.Context, role, did string, now Time, p Page) ([]Record, error) {
	return all[Record](ctx, r, `SELECT seq, id, subject, received_at, body FROM registry_endorsements
		WHERE `+role+` = ? AND standing AND expires_at > ? AND seq > ? ORDER BY seq LIMIT ?`, did, now, p.After, p.Limit)
}
