package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/textfile"
)

// A backupKind is what differs between the backups of the two servers.
type backupKind struct {
	name string
	// check refuses a folder whose keys could not be served.
	check func(dir string) error
	// copySQLite is the server's own Backup.
	copySQLite func(ctx context.Context, db *sql.DB, path string) error
	// mayBeEmpty says that the folder is made before its database is. Otherwise an empty one is the wrong one.
	mayBeEmpty bool
}

func backupVerb(kind backupKind) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup --dir D --to FOLDER",
		Short: "Copy the keys, settings and database to a new folder, while the server runs",
		Long: `Copy the keys, settings and database to a new folder, while the server runs.

With SQLite, restore by running "serve --dir FOLDER". With PostgreSQL this verb runs
pg_dump, and the folder gets ` + dumpFile + ` for pg_restore.

The folder appears whole or not at all, and it holds private keys. Restoring it undoes
everything since the backup, including revocations and withdrawn keys.`,
		Example: "  molt " + kind.name + " backup --dir " + kind.name + " --to monday",
		Args:    cobra.NoArgs,
	}
	folder := folderFlags(cmd, kind.name)
	to := requiredFlag(cmd, "to", "the `FOLDER` to make")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *to == "" {
			return usagef("--to names no folder")
		}
		if err := kind.check(folder.dir); err != nil {
			return err
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		db, err := folder.open(ctx)
		if err != nil {
			return err
		}
		defer db.Close()
		return makeWhole(*to, func(draft string) error { return kind.copy(ctx, folder, db, draft) })
	}
	return cmd
}

// copy takes the keys before the database, and the logs after it. The database then
// knows every key in the copy, and the logs have every line that it refers to.
func (kind backupKind) copy(ctx context.Context, folder *serverFolder, db *database, to string) error {
	used, err := hasTables(ctx, db.DB)
	if err != nil {
		return err
	}
	if !used && (!kind.mayBeEmpty || folder.db != "") {
		return fmt.Errorf("the database is empty: name the one that the %s serves with --db", kind.name)
	}
	keys, logs, err := folder.filesToKeep(db)
	if err != nil {
		return err
	}
	if err := copyFiles(keys, folder.dir, to); err != nil {
		return err
	}
	if isPostgres(db.address) {
		err = textfile.Fill(filepath.Join(to, dumpFile), func(draft string) error { return dumpPostgres(ctx, db.address, draft) })
	} else {
		err = kind.copySQLite(ctx, db.DB, filepath.Join(to, folder.dbFile))
	}
	if err != nil {
		return err
	}
	if err := copyFiles(logs, folder.dir, to); err != nil {
		return err
	}
	return errors.Join(kind.check(to), ctx.Err())
}

// filesToKeep lists the folder's files in order of name, without any database. It leaves
// out the record of --db too, so that serving the copy never touches the live database.
func (f *serverFolder) filesToKeep(db *database) (keys, logs []string, err error) {
	entries, err := os.ReadDir(f.dir)
	if err != nil {
		return nil, nil, err
	}
	for _, entry := range entries {
		name := entry.Name()
		info, err := os.Stat(f.path(name)) // a mounted secret is a link
		switch {
		case err != nil || !info.Mode().IsRegular():
		case name == dbURLFile || name == registryURLFile || name == dumpFile || strings.HasPrefix(name, "."):
		case partOfSQLite(name, f.ownDB()) || partOfSQLite(name, db.address):
		case strings.HasSuffix(name, ".log"):
			logs = append(logs, name)
		default:
			keys = append(keys, name)
		}
	}
	return keys, logs, nil
}

// partOfSQLite reports whether a file has the name of that database, or of one of its companions.
func partOfSQLite(name, address string) bool {
	path, isSQLite := sqlitePath(address)
	suffix, found := strings.CutPrefix(name, filepath.Base(path))
	return isSQLite && found && (suffix == "" || suffix == logSuffix || suffix == noteSuffix || suffix == "-shm" || suffix == "-journal")
}

func copyFiles(names []string, from, to string) error {
	for _, name := range names {
		if err := textfile.Fill(filepath.Join(to, name), func(draft string) error { return copyFile(filepath.Join(from, name), draft) }); err != nil {
			return err
		}
	}
	return nil
}

func copyFile(from, to string) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	target, err := os.OpenFile(to, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = io.Copy(target, source)
	return errors.Join(err, target.Close())
}

// makeWhole has fill work in a hidden folder beside dir, and renames that once it is done.
// If the process is killed first, the hidden folder stays, marked so that no verb opens it.
func makeWhole(dir string, fill func(draft string) error) error {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return err
	}
	errTaken := fmt.Errorf("%s already exists, and is never overwritten", dir)
	if entries, err := os.ReadDir(dir); len(entries) > 0 || err != nil && fileExists(dir) {
		return errTaken
	}
	if err := os.MkdirAll(filepath.Dir(dir), 0o700); err != nil {
		return err
	}
	draft, err := os.MkdirTemp(filepath.Dir(dir), "."+filepath.Base(dir)+".*.partial")
	if err != nil {
		return err
	}
	defer os.RemoveAll(draft)
	unfinished := filepath.Join(draft, unfinishedFile)
	if err := textfile.Create(unfinished, []byte("This backup was not finished. Delete the folder.\n")); err != nil {
		return err
	}
	if err := fill(draft); err != nil {
		return err
	}
	if err := os.Remove(unfinished); err != nil {
		return err
	}
	// An empty folder gives way. Remove refuses any other.
	if err := os.Remove(dir); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w; name a new folder inside it", err)
	}
	return textfile.Rename(draft, dir)
}
