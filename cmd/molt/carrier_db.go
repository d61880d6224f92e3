package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/moltnumber"
)

// A carrierHome is the flags that say where a carrier lives.
type carrierHome struct{ *serverFolder }

func carrierFlags(cmd *cobra.Command) carrierHome { return carrierHome{folderFlags(cmd, "carrier")} }

// with opens the carrier for the length of f. If adjust is set, it sees the Config first.
func (h carrierHome) with(cmd *cobra.Command, adjust func(*carrier.Config, *database) error, f func(*carrier.Carrier) error) error {
	cfg, err := loadCarrierDir(h.dir)
	if err != nil {
		return err
	}
	db, err := h.open(cmd.Context())
	if err != nil {
		return err
	}
	defer db.Close()
	if cfg.Store, err = carrier.NewSQLStore(cmd.Context(), db.DB); err != nil {
		return err
	}
	if adjust != nil {
		if err := adjust(&cfg, db); err != nil {
			return err
		}
	}
	c, err := carrier.New(cfg)
	if err != nil {
		return fmt.Errorf("%s: %w", h.dir, err)
	}
	if cfg.Logger == nil {
		for _, warning := range c.Warnings() {
			fmt.Fprintln(cmd.ErrOrStderr(), "molt: warning:", warning)
		}
	}
	return f(c)
}

// serve runs the carrier as s, with its database recorded in the folder and its key files watched.
func (h carrierHome) serve(cmd *cobra.Command, s service, ln net.Listener, adjust func(*carrier.Config) error) error {
	ctx := cmd.Context()
	s.keys = watchKeys(h.path(carrierKeyFile), h.path(carrierCertFile), h.path(carrierKeysFile), h.path(carrierRootFile))
	var served *database
	return h.with(cmd, func(cfg *carrier.Config, db *database) error {
		served, cfg.Logger = db, s.logger
		if err := adjust(cfg); err != nil {
			return err
		}
		s.metrics.configureCarrier(cfg)
		return h.bringAgents(ctx, db, cfg.Store, s.logger)
	}, func(c *carrier.Carrier) error {
		handler, err := s.metrics.carrier(c)
		if err != nil {
			return err
		}
		s.handler, s.background, s.health, s.warnings = handler, c.Run, c.Ready, c.Warnings
		s.keys.load = func(context.Context) error {
			cfg, err := loadCarrierDir(h.dir)
			if err != nil {
				return err
			}
			return c.UseKeys(cfg)
		}
		return h.serving(ctx, served, s.logger, func() error { return s.serve(ctx, ln) })
	})
}

// bringAgents copies the agents of the folder's earlier databases to --db. Otherwise
// those that were added without that flag would be missing, and a later retire
// would change a database that nobody serves.
func (h carrierHome) bringAgents(ctx context.Context, db *database, store *carrier.Store, logger *slog.Logger) error {
	if h.db == "" {
		return nil
	}
	if db.last != "" && db.last != db.address {
		// It goes first, being newer than the folder's file. A failure is no
		// error, since this may be the same database with a new password.
		if err := h.importAgents(ctx, store, db.last, logger); err != nil {
			logger.Warn("the database last served cannot be read, so agents and settings that only it has are not copied", "error", err)
		}
	}
	if err := h.importAgents(ctx, store, h.ownDB(), logger); err != nil && !errors.Is(err, errNoDBFile) {
		return fmt.Errorf("copying the agents of %s: %w", h.path(h.dbFile), err)
	}
	return nil
}

// at returns the same folder with another --db.
func (h carrierHome) at(address string) carrierHome {
	folder := *h.serverFolder
	folder.db = address
	return carrierHome{&folder}
}

func migrateCarrier(ctx context.Context, db *sql.DB) error {
	_, err := carrier.NewSQLStore(ctx, db)
	return err
}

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

func (h carrierHome) importAgents(ctx context.Context, into *carrier.Store, address string, logger *slog.Logger) error {
	if absentDB(address) {
		return errNoDBFile
	}
	db, err := h.at(address).open(ctx)
	if err != nil {
		return err
	}
	defer db.Close()
	from, err := carrier.NewSQLStore(ctx, db.DB)
	if err != nil {
		return err
	}
	copied, err := into.ImportAgents(ctx, from)
	if copied > 0 {
		logger.Info("copied agents from an earlier database", "agents", copied)
	}
	return err
}

// endOwnCopy ends a number in the folder's file too. Any later --db gets that
// file's agents, and must not get back a key that was withdrawn, or an agent that has left.
func (h carrierHome) endOwnCopy(cmd *cobra.Command, number moltnumber.Number, end func(*carrier.Carrier, context.Context, moltnumber.Number) error) error {
	own := h.ownDB()
	if absentDB(own) {
		return nil
	}
	quietly := func(cfg *carrier.Config, _ *database) error {
		cfg.Logger = slog.New(slog.DiscardHandler) // the warnings have been printed
		return nil
	}
	err := h.at(own).with(cmd, quietly, func(c *carrier.Carrier) error { return end(c, cmd.Context(), number) })
	if err == nil || errors.Is(err, carrier.ErrNotFound) || errors.Is(err, carrier.ErrRetired) {
		return nil
	}
	return fmt.Errorf("%s has ended, but its copy in %s has not: %w", number, h.path(h.dbFile), err)
}
