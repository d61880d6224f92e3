package main

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/textfile"
)

// The files that the folders of both servers may hold.
const (
	dbURLFile      = "database.url"  // the --db that a carrier was last served with
	dumpFile       = "database.dump" // in a backup of PostgreSQL
	unfinishedFile = "UNFINISHED"    // in a backup that is still being made
	keyLockFile    = ".keys.lock"
)

// registryURLFile is a registry's dbURLFile. It has another name, since the two servers may share a folder.
const registryURLFile = "registry.url"

// A serverFolder is the flags that say where a carrier or a registry lives.
type serverFolder struct {
	dir, db string
	// acceptLoss opens a database that is seen to be incomplete.
	acceptLoss bool
	// dbFile is the name of the folder's own SQLite file.
	dbFile string
	// urlFile is the name of the file that records --db.
	urlFile string
}

// folderFlags adds --dir and --db for a kind of server, "carrier" or "registry".
func folderFlags(cmd *cobra.Command, kind string) *serverFolder {
	f := &serverFolder{dbFile: kind + ".db", urlFile: dbURLFile}
	if kind == "registry" {
		f.urlFile = registryURLFile
	}
	cmd.Flags().StringVar(&f.dir, "dir", "", "the "+kind+"'s `FOLDER`")
	cmd.Flags().StringVar(&f.db, "db", "", "database `URL`: postgres://... or sqlite:PATH (default: the one last served, or a SQLite file in --dir)")
	required(cmd, "dir")
	if cmd.Name() == "serve" {
		cmd.Flags().BoolVar(&f.acceptLoss, "accept-data-loss", false, "start even if the database looks like an incomplete copy, or has been emptied")
	}
	return f
}

func (f *serverFolder) path(name string) string { return filepath.Join(f.dir, name) }

func (f *serverFolder) ownDB() string { return "sqlite:" + f.path(f.dbFile) }

// lastServed returns the --db that serve was last given, or "".
func (f *serverFolder) lastServed() (string, error) {
	data, err := textfile.Read(f.path(f.urlFile), 64<<10)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	return strings.TrimSpace(string(data)), err
}

// A database is open, and as far as can be told it is whole.
type database struct {
	*sql.DB
	address string // with a SQLite file's absolute path
	// last is the --db that the folder was last served with, or "".
	last string
}

// open opens the database that --db names, or the one last served, or the folder's own.
func (f *serverFolder) open(ctx context.Context) (*database, error) {
	if fileExists(f.path(unfinishedFile)) {
		return nil, fmt.Errorf("%s is a backup that was never finished", f.dir)
	}
	last, err := f.lastServed()
	if err != nil {
		return nil, err
	}
	if f.db == "" && f.awaitsRestore(last) && !f.acceptLoss {
		return nil, f.errNotRestored()
	}
	db := &database{address: cmp.Or(f.db, last, f.ownDB()), last: last}
	path, isSQLite := sqlitePath(db.address)
	if isSQLite {
		if path, err = filepath.Abs(path); err != nil {
			return nil, err
		}
		db.address = "sqlite:" + path
	}
	if isSQLite && !f.acceptLoss {
		db.DB, err = openWholeSQLite(ctx, path)
	} else {
		db.DB, err = openDB(db.address)
	}
	if err != nil {
		return nil, err
	}
	if err := f.checkNotEmptied(ctx, db); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return db, nil
}

// awaitsRestore reports whether the folder is a backup of PostgreSQL that has not been served yet.
func (f *serverFolder) awaitsRestore(lastServed string) bool {
	return lastServed == "" && fileExists(f.path(dumpFile)) && !fileExists(f.path(f.dbFile))
}

func (f *serverFolder) errNotRestored() error {
	return fmt.Errorf("load %s into PostgreSQL with pg_restore, and name that database with --db", f.path(dumpFile))
}

// checkNotEmptied refuses a database without tables, if the folder shows that it should have some.
func (f *serverFolder) checkNotEmptied(ctx context.Context, db *database) error {
	awaitsRestore := f.awaitsRestore(db.last)
	if f.acceptLoss || db.address != db.last && !awaitsRestore {
		return nil
	}
	used, err := hasTables(ctx, db.DB)
	switch {
	case err != nil && f.db == "" && db.last != "":
		return fmt.Errorf("the database last served, which %s names: %w", f.path(f.urlFile), err)
	case err != nil || used:
		return err
	case awaitsRestore:
		return fmt.Errorf("the database is empty: %w", f.errNotRestored())
	}
	return fmt.Errorf("the database is empty, although %s shows that it has been served: %w", f.path(f.urlFile), errIncomplete)
}

// serving runs serve with db recorded as the folder's database, and marked as in use.
// Call it once the tables are there.
func (f *serverFolder) serving(ctx context.Context, db *database, logger *slog.Logger, serve func() error) error {
	if f.db != "" && db.address != db.last {
		if err := textfile.Replace(f.path(f.urlFile), []byte(db.address+"\n")); err != nil {
			logger.Warn("the folder cannot record --db, so give it to the other verbs too", "error", err)
		}
	}
	path, isSQLite := sqlitePath(db.address)
	if !isSQLite {
		return serve()
	}
	release, err := markServed(ctx, db.DB, path)
	if err != nil {
		return fmt.Errorf("marking %s as in use: %w", path, err)
	}
	return errors.Join(serve(), release())
}

// withKeyLock runs change while no other verb changes the folder's keys.
func (f *serverFolder) withKeyLock(ctx context.Context, change func() error) error {
	unlock, err := lockFile(ctx, f.path(keyLockFile))
	if err != nil {
		return err
	}
	defer unlock()
	return change()
}

// migrateVerb makes or upgrades a server's tables without serving them.
func migrateVerb(kind string, migrate func(context.Context, *sql.DB) error) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "migrate --dir D",
		Short: "Create or upgrade the database's tables",
		Long: `Create or upgrade the database's tables. "serve" does the same, so you need this verb
only if the server's database role may not create tables.

Before an upgrade, stop every replica and run "backup". An earlier release cannot open
the upgraded tables.`,
		Example: "  molt " + kind + " migrate --dir " + kind + " --db postgres://owner@db.example/molt",
		Args:    cobra.NoArgs,
	}
	folder := folderFlags(cmd, kind)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		db, err := folder.open(cmd.Context())
		if err != nil {
			return err
		}
		defer db.Close()
		return migrate(cmd.Context(), db.DB)
	}
	return cmd
}
