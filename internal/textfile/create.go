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
	syncFolder(filepath.Dir(path))
	return nil
}

// Replace writes a file that only its owner can read, in place of any that is
// there. A reader, or a crash, finds the old content or the new one. If path is
// a symbolic link, its target is replaced.
func Replace(path string, data []byte) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	return Fill(path, func(draft string) error { return os.WriteFile(draft, data, 0o600) })
}

// Fill is [Replace] for content that fill writes into the empty file draft.
func Fill(path string, fill func(draft string) error) error {
	f, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*.partial")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	if err := errors.Join(fill(f.Name()), f.Sync(), keepOwner(f, path), f.Close()); err != nil {
		return err
	}
	return Rename(f.Name(), path)
}

// Rename is [os.Rename], made to outlast a crash.
func Rename(from, to string) error {
	if err := os.Rename(from, to); err != nil {
		return err
	}
	syncFolder(filepath.Dir(to))
	return nil
}

// syncFolder does its best: not every system can sync a folder.
func syncFolder(path string) {
	if dir, err := os.Open(path); err == nil {
		_ = dir.Sync()
		_ = dir.Close()
	}
}
