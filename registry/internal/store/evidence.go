package store

import "context"

// An Endorsement stands until it is superseded or revoked, or its issuer is deactivated.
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

// Endorsement finds an endorsement, standing or not.
func (r Reader) Endorsement(ctx context.Context, id string) (Endorsement, error) {
	return one[Endorsement](ctx, r, `SELECT `+endorsementColumns+` FROM registry_endorsements WHERE id = ?`, id)
}

// LastEndorsement finds the latest, standing or not, with e's issuer, subject and vertical.
func (r Reader) LastEndorsement(ctx context.Context, e Endorsement) (Endorsement, error) {
	return one[Endorsement](ctx, r, `SELECT `+endorsementColumns+` FROM registry_endorsements
		WHERE issuer = ? AND subject = ? AND vertical = ? ORDER BY seq DESC LIMIT 1`, e.Issuer, e.Subject, e.Vertical)
}

// AddEndorsement stores an endorsement with its signed form.
func (w *Writer) AddEndorsement(ctx context.Context, e Endorsement, body []byte) error {
	err := w.insert(ctx, "endorsements", "registry_endorsements ("+endorsementColumns+", standing, body)", append(e.fields(), true, body)...)
	if err != nil {
		return err
	}
	return w.touch(ctx, e.Subject)
}

// withdraw ends the standing of some endorsements.
func (w *Writer) withdraw(ctx context.Context, where string, args ...any) error {
	n, err := w.tx.Exec(ctx, `INSERT INTO registry_changes (did) SELECT DISTINCT subject FROM registry_endorsements WHERE standing AND `+where, args...)
	if err != nil || n == 0 {
		return err
	}
	w.touched = true
	return w.exec(ctx, `UPDATE registry_endorsements SET standing = FALSE WHERE standing AND `+where, args...)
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

// A Proof is an interaction proof.
type Proof struct {
	ID, Initiator, Responder, Outcome string
	OneSided                          bool
	HappenedAt, ReceivedAt            Time
}

const proofColumns = `id, initiator, responder, outcome, single_sig, happened_at, received_at`

func (p *Proof) fields() []any {
	return []any{&p.ID, &p.Initiator, &p.Responder, &p.Outcome, &p.OneSided, &p.HappenedAt, &p.ReceivedAt}
}

// AddProof stores a proof with its signed form.
func (w *Writer) AddProof(ctx context.Context, p Proof, body []byte) error {
	if err := w.insert(ctx, "interactions", "registry_proofs ("+proofColumns+", body)", append(p.fields(), body)...); err != nil {
		return err
	}
	if p.OneSided {
		return w.touch(ctx, p.Initiator)
	}
	return w.touch(ctx, p.Initiator, p.Responder)
}

// Proofs lists the proofs that name an agent.
func (r Reader) Proofs(ctx context.Context, did string, p Page) ([]Record, error) {
	// Each side stops at the limit, so a page costs the same however busy the agent is.
	side := func(role string) string {
		return `SELECT * FROM (SELECT seq, id, initiator, received_at, body FROM registry_proofs
			WHERE ` + role + ` = ? AND seq > ? ORDER BY seq LIMIT ?) AS side`
	}
	return all[Record](ctx, r, side("initiator")+` UNION ALL `+side("responder")+` ORDER BY seq LIMIT ?`,
		did, p.After, p.Limit, did, p.After, p.Limit, p.Limit)
}

// LastSigned returns when the last endorsement or proof that an agent signed was
// received, or the zero time.
func (r Reader) LastSigned(ctx context.Context, did string) (last Time, err error) {
	err = r.scan(ctx, `SELECT COALESCE(MAX(received_at), 0) FROM (
		SELECT received_at FROM registry_endorsements WHERE issuer = ?
		UNION ALL SELECT received_at FROM registry_proofs WHERE initiator = ?
		UNION ALL SELECT received_at FROM registry_proofs WHERE responder = ? AND NOT single_sig) AS signed`, []any{did, did, did}, &last)
	return last, err
}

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
	return w.touch(ctx, v.Agent)
}

// Reverse stores v's reversal, or fails with [ErrDuplicate] if it has one.
func (w *Writer) Reverse(ctx context.Context, v Violation, reversal []byte) error {
	if err := w.change(ctx, ErrDuplicate, `UPDATE registry_violations SET reversal = ? WHERE id = ? AND reversal IS NULL`, reversal, v.ID); err != nil {
		return err
	}
	if err := w.Count(ctx, "reversals"); err != nil {
		return err
	}
	return w.touch(ctx, v.Agent)
}
