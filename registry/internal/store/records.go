package store

import "context"

// A Kind is a sort of [Record]. Each has a running total under its name.
type Kind string

// The kinds of record.
const (
	Chains     Kind = "chains"
	Envelopes  Kind = "envelopes"
	Verdicts   Kind = "verdicts"
	Denials    Kind = "denials"
	Reports    Kind = "reports"
	Warnings   Kind = "warnings"
	Flags      Kind = "flags"
	Identities Kind = "identities"
	Outcomes   Kind = "outcomes"
)

// A Record is a document that is never changed.
type Record struct {
	Seq         int64
	ID, Subject string
	ReceivedAt  Time
	Body        []byte
	// EndsAt, if set, is when the retention of a record begins that would otherwise be kept for good. It is only written.
	EndsAt Time
}

const selectRecords = `SELECT seq, id, subject, received_at, body FROM registry_records AS r WHERE kind = ? AND `

func (r *Record) fields() []any { return []any{&r.Seq, &r.ID, &r.Subject, &r.ReceivedAt, &r.Body} }

// Record finds a record.
func (r Reader) Record(ctx context.Context, kind Kind, id string) (Record, error) {
	return one[Record](ctx, r, selectRecords+`id = ?`, string(kind), id)
}

// Records lists the records about a subject.
func (r Reader) Records(ctx context.Context, kind Kind, subject string, p Page) ([]Record, error) {
	return all[Record](ctx, r, selectRecords+`subject = ? AND seq > ? ORDER BY seq LIMIT ?`, string(kind), subject, p.After, p.Limit)
}

// OpenFlags lists the flags that have no outcome under their id.
func (r Reader) OpenFlags(ctx context.Context) ([]Record, error) {
	return all[Record](ctx, r, selectRecords+`NOT EXISTS (SELECT 1 FROM registry_records WHERE kind = ? AND id = r.id) ORDER BY seq`,
		string(Flags), string(Outcomes))
}

// AddRecord stores a record.
func (w *Writer) AddRecord(ctx context.Context, kind Kind, r Record) error {
	return w.insert(ctx, string(kind), "registry_records (kind, id, subject, received_at, body, ends_at)",
		string(kind), r.ID, r.Subject, r.ReceivedAt, r.Body, r.EndsAt)
}
