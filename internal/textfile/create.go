package textfile

import (
	"errors"
	"os"
	"path/filepath"
)

// Create writes a new file that only its owner can read, and syncs it. It
// never replaces a file, since that might be the only copy of a key.
func Create(path string, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		// Half a file would block the next attempt.
		return errors.Join(err, os.Remove(path))
	}
	// Best effort: not every system can sync a directory.
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		_ = dir.Sync()
		_ = dir.Close()
	}
	return nil
}
