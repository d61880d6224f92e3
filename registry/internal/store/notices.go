package store

import "context"

// A notice is a confirmed flag of which the host has yet to be told.
const schemaNotices = `CREATE TABLE registry_notices (flag {text} PRIMARY KEY, due_at BIGINT NOT NULL)`

// AddNotice queues a notice of a flag.
func (w *Writer) AddNotice(ctx context.Context, flag string, now Time) error {
	return w.insert(ctx, "", "registry_notices (flag, due_at)", flag, now)
}

// DueNotice returns the flag whose notice has been due the longest.
func (r Reader) DueNotice(ctx context.Context, now Time) (flag string, err error) {
	err = r.scan(ctx, `SELECT flag FROM registry_notices WHERE due_at <= ? ORDER BY due_at, flag LIMIT 1`, []any{now}, &flag)
	return flag, err
}

// LeaseNotice keeps a notice from other replicas until a time. It fails with [ErrNotFound]
// if the notice is no longer due.
func (w *Writer) LeaseNotice(ctx context.Context, flag string, now, until Time) error {
	return w.change(ctx, ErrNotFound, `UPDATE registry_notices SET due_at = ? WHERE flag = ? AND due_at <= ?`, until, flag, now)
}

// DropNotice deletes a notice that has been given.
func (w *Writer) DropNotice(ctx context.Context, flag string) error {
	return w.exec(ctx, `DELETE FROM registry_notices WHERE flag = ?`, flag)
}
