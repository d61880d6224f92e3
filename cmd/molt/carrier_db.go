package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/internal/textfile"
	"github.com/molt-go/molt/moltnumber"
)

// A carrierHome is the flags that say where a carrier lives.
type carrierHome struct{ dir, db *string }

func carrierFlags(cmd *cobra.Command) carrierHome {
	home := carrierHome{cmd.Flags().String("dir", "", "the carrier's `FOLDER`"), cmd.Flags().String("db", "", "")}
	cmd.Flag("db").Usage = "database `URL`: postgres://... or sqlite:PATH (default: the one last served, or a SQLite file in --dir)"
	required(cmd, "dir")
	return home
}

func (h carrierHome) path(name string) string { return filepath.Join(*h.dir, name) }

// lastServed returns the --db that serve was last given, or "".
func (h carrierHome) lastServed() (string, error) {
	data, err := textfile.Read(h.path(carrierDBURLFile), 64<<10)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	return strings.TrimSpace(string(data)), err
}

// with opens the carrier for the length of f. If adjust is set, it sees the Config first.
func (h carrierHome) with(cmd *cobra.Command, adjust func(*carrier.Config, *sql.DB) error, f func(*carrier.Carrier) error) error {
	cfg, err := loadCarrierDir(*h.dir)
	if err != nil {
		return err
	}
	last, err := h.lastServed()
	if err != nil {
		return err
	}
	db, err := openDB(cmp.Or(*h.db, last), h.path(carrierDBFile))
	if err != nil {
		return err
	}
	defer db.Close()
	if cfg.Store, err = carrier.NewSQLStore(cmd.Context(), db); err != nil {
		if *h.db == "" && last != "" {
			return fmt.Errorf("the database last served, which %s names: %w", h.path(carrierDBURLFile), err)
		}
		return err
	}
	if adjust != nil {
		if err := adjust(&cfg, db); err != nil {
			return err
		}
	}
	c, err := carrier.New(cfg)
	if err != nil {
		return fmt.Errorf("%s: %w", *h.dir, err)
	}
	return f(c)
}

// moveTo makes --db the folder's database, and brings the agents along. Otherwise
// those that were added without that flag would be missing, and a later retire
// would change a database that nobody serves.
func (h carrierHome) moveTo(ctx context.Context, store *carrier.Store, logger *slog.Logger) error {
	address := *h.db
	if path, ok := sqlitePath(address); ok {
		path, err := filepath.Abs(path)
		if err != nil {
			return err
		}
		address = "sqlite:" + path
	}
	last, err := h.lastServed()
	if err != nil || address == "" {
		return err
	}
	if last != "" && last != address {
		// It goes first, being newer than the folder's file. A failure is no
		// error, since this may be the same database with a new password.
		if err := importAgents(ctx, store, last, logger); err != nil {
			logger.Warn("the database last served cannot be read, so agents and settings that only it has are not copied", "error", err)
		}
	}
	if last != address {
		fresh := h.path(carrierDBURLFile + "." + rand.Text())
		err := textfile.Create(fresh, []byte(address+"\n"))
		if err == nil {
			err = os.Rename(fresh, h.path(carrierDBURLFile))
		}
		if err != nil {
			logger.Warn("the folder cannot record --db, so give it to the other verbs too", "error", err)
		}
	}
	if err := importAgents(ctx, store, h.ownDB(), logger); err != nil && !errors.Is(err, errNoDBFile) {
		return fmt.Errorf("copying the agents of %s: %w", h.path(carrierDBFile), err)
	}
	return nil
}

func (h carrierHome) ownDB() string { return "sqlite:" + h.path(carrierDBFile) }

var errNoDBFile = errors.New("its file does not exist")

// absentDB spots a SQLite file that opening would create.
func absentDB(address string) bool {
	path, ok := sqlitePath(address)
	if !ok {
		return false
	}
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

func importAgents(ctx context.Context, into *carrier.Store, address string, logger *slog.Logger) error {
	if absentDB(address) {
		return errNoDBFile
	}
	db, err := openDB(address, "")
	if err != nil {
		return err
	}
	defer db.Close()
	from, err := carrier.NewSQLStore(ctx, db)
	if err != nil {
		return err
	}
	copied, err := into.ImportAgents(ctx, from)
	if copied > 0 {
		logger.Info("copied agents from an earlier database", "agents", copied)
	}
	return err
}

// retireOwnCopy ends a number in the folder's file too. Any later --db gets that
// file's agents, and must not get back a key that was withdrawn.
func (h carrierHome) retireOwnCopy(cmd *cobra.Command, number moltnumber.Number) error {
	own := h.ownDB()
	if absentDB(own) {
		return nil
	}
	err := carrierHome{h.dir, &own}.with(cmd, nil, func(c *carrier.Carrier) error { return c.Retire(cmd.Context(), number) })
	if err == nil || errors.Is(err, carrier.ErrNotFound) || errors.Is(err, carrier.ErrRetired) {
		return nil
	}
	return fmt.Errorf("%s has ended, but its copy in %s has not: %w", number, h.path(carrierDBFile), err)
}
