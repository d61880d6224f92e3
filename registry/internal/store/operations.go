package store

import "context"

// Ready returns nil if the tables can be written, and have the version that this program knows.
func (s *Store) Ready(ctx context.Context) error { return s.db.Ready(ctx) }

// SharedValue returns what [Writer.Setting] or [Writer.SetSharedValue] has stored, or [ErrNotFound].
func (r Reader) SharedValue(ctx context.Context, name string) (value []byte, err error) {
	err = r.scan(ctx, `SELECT value FROM registry_settings WHERE name = ?`, []any{name}, &value)
	return value, err
}

// SetSharedValue stores a value that all replicas share, in place of any that is there.
func (w *Writer) SetSharedValue(ctx context.Context, name string, value []byte) error {
	return w.exec(ctx, `INSERT INTO registry_settings (name, value) VALUES (?, ?)
		ON CONFLICT (name) DO UPDATE SET value = excluded.value`, name, value)
}
