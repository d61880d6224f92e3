//go:build unix

package textfile

import (
	"os"
	"path/filepath"
	"syscall"
)

// keepOwner gives a draft the owner of the file that it replaces, or else of its
// folder. Otherwise a command run as root would lock a service out of its own files.
func keepOwner(draft *os.File, path string) error {
	if os.Geteuid() != 0 {
		return nil
	}
	info, err := os.Stat(path)
	if err != nil {
		info, err = os.Stat(filepath.Dir(path))
	}
	if err != nil {
		return err
	}
	if owner, ok := info.Sys().(*syscall.Stat_t); ok && owner.Uid != 0 {
		return draft.Chown(int(owner.Uid), int(owner.Gid))
	}
	return nil
}
