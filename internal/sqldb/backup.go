package sqldb

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/molt-go/molt/internal/textfile"
)

// Backup writes a SQLite database, as it is at one instant, to a new file that only
// its owner can read. Writers go on meanwhile. The file appears whole or not at
// all. For PostgreSQL the error is [errors.ErrUnsupported].
func (db *DB) Backup(ctx context.Context, path string) error {
	if db.Dialect != SQLite {
		return fmt.Errorf("%w: PostgreSQL is copied with pg_dump", errors.ErrUnsupported)
	}
	// SQLite reads a name that begins with "file:" as a URL, which an absolute one does not.
	path, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	// A log left by another database of this name would be applied to the copy.
	for _, name := range []string{path, path + "-wal"} {
		if _, err := os.Lstat(name); err == nil {
			return fmt.Errorf("%s: %w", name, os.ErrExist)
		}
	}
	return textfile.Fill(path, func(draft string) error {
		return whileBusy(ctx, func() error {
			_, err := db.pool.ExecContext(ctx, `VACUUM INTO ?`, draft)
			return err
		})
	})
}
