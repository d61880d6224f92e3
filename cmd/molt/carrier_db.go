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
)

// A carrierHome is the flags that say where a carrier lives.
type carrierHome struct{ dir, db *string }

func carrierFlags(cmd *cobra.Command) carrierHome {
	home := carrierHome{cmd.Flags().String("dir", "", "the carrier's `FOLDER`"), dbFlag(cmd)}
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

// moveTo makes --db the folder's database. Otherwise the agents that were added
// without that flag would be missing, and a later retire would change a file
// that nobody serves.
func (h carrierHome) moveTo(ctx context.Context, store *carrier.Store, logger *slog.Logger) error {
	address := *h.db
	if path, ok := sqlitePath(address); ok {
		path, err := filepath.Abs(path)
		if err != nil {
			return err
		}
		address = "sqlite:" + path
	}
	if last, err := h.lastServed(); err != nil || address == "" {
		return err
	} else if last != address {
		fresh := h.path(carrierDBURLFile + "." + rand.Text())
		err := textfile.Create(fresh, []byte(address+"\n"))
		if err == nil {
			err = os.Rename(fresh, h.path(carrierDBURLFile))
		}
		if err != nil {
			logger.Warn("the folder cannot record --db, so give it to the other verbs too", "error", err)
		}
	}
	if _, err := os.Stat(h.path(carrierDBFile)); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	db, err := openSQLite(h.path(carrierDBFile))
	if err != nil {
		return err
	}
	defer db.Close()
	var copied int
	own, err := carrier.NewSQLStore(ctx, db)
	if err == nil {
		copied, err = store.ImportAgents(ctx, own)
	}
	if err != nil {
		return fmt.Errorf("copying the agents of %s: %w", h.path(carrierDBFile), err)
	}
	if copied > 0 {
		logger.Info("copied agents from the folder's database", "agents", copied)
	}
	return nil
}
