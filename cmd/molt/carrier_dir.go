package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"time"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/internal/textfile"
	"github.com/molt-go/molt/moltprotocol"
)

// The files in a carrier's folder.
const (
	carrierConfigFile  = "carrier.json"
	carrierKeyFile     = "carrier.key"
	carrierCertFile    = "certificate.json"
	carrierRootFile    = "root.json"
	carrierRootKeyFile = "root.key"
	carrierKeysFile    = "keys.json"
)

// carrierFile is carrier.json.
type carrierFile struct {
	Version             int                     `json:"version"`
	URL                 string                  `json:"url"`
	Nations             []carrier.Nation        `json:"nations"`
	UnlistedNationsOpen bool                    `json:"unlisted_nations_open"`
	Directory           string                  `json:"directory,omitempty"`
	KeepRegistered      bool                    `json:"keep_registered,omitempty"`
	Peers               carrier.StaticDirectory `json:"peers,omitempty"`
	Roots               []certchain.Root        `json:"roots,omitempty"`
	BlockedCallers      []string                `json:"blocked_callers,omitempty"`
	BlockedNetworks     []netip.Prefix          `json:"blocked_networks,omitempty"`
}

// selfCertified returns a new carrier under a root of its own, and that root's key.
func selfCertified(domain, callBase string) (carrier.Config, moltprotocol.PrivateKey, error) {
	key, rootKey, now := moltprotocol.GenerateKey(), moltprotocol.GenerateKey(), time.Now()
	certificate, err := certchain.IssueCarrier(certchain.CarrierCertificate{
		Carrier: domain, CarrierKey: key.PublicKey(), Issuer: domain,
		IssuedAt: now.Add(-moltprotocol.Window), ExpiresAt: now.AddDate(10, 0, 0),
	}, rootKey)
	return carrier.Config{
		Key: key, Certificate: certificate, Root: certchain.Root{Issuer: domain, Key: rootKey.PublicKey()},
		CallBase: callBase, Store: carrier.NewMemoryStore(), UnlistedNationsOpen: true,
	}, rootKey, err
}

func initCarrierDir(dir, domain, url string) (moltprotocol.Route, error) {
	cfg, rootKey, err := selfCertified(domain, url)
	if err != nil {
		return moltprotocol.Route{}, usagef("--domain: %w", err)
	}
	c, err := carrier.New(cfg)
	if err != nil {
		return moltprotocol.Route{}, usagef("--url: %w", err)
	}
	files := []struct {
		name  string
		write func(path string) error
	}{
		{carrierKeyFile, cfg.Key.(moltprotocol.PrivateKey).Save},
		{carrierRootKeyFile, rootKey.Save},
		{carrierCertFile, jsonFileOf(cfg.Certificate)},
		{carrierRootFile, jsonFileOf(cfg.Root)},
		{carrierConfigFile, jsonFileOf(carrierFile{Version: 1, URL: c.Route().CallBase, Nations: []carrier.Nation{}, UnlistedNationsOpen: true})},
	}
	for _, f := range files {
		if _, err := os.Lstat(filepath.Join(dir, f.name)); err == nil {
			return moltprotocol.Route{}, fmt.Errorf("%s already exists, and is never overwritten", filepath.Join(dir, f.name))
		}
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return moltprotocol.Route{}, err
	}
	for _, f := range files {
		if err := f.write(filepath.Join(dir, f.name)); err != nil {
			return moltprotocol.Route{}, err
		}
	}
	return c.Route(), nil
}

func jsonFileOf(v any) func(path string) error {
	return func(path string) error {
		data, err := json.MarshalIndent(v, "", "  ")
		if err != nil {
			return err
		}
		return textfile.Create(path, append(data, '\n'))
	}
}

// loadCarrierDir returns a Config that lacks only its Store.
func loadCarrierDir(dir string) (cfg carrier.Config, err error) {
	path := filepath.Join(dir, carrierConfigFile)
	data, err := textfile.Read(path, 1<<20)
	if errors.Is(err, fs.ErrNotExist) {
		return cfg, fmt.Errorf("%s holds no carrier: make one with \"molt carrier init\"", dir)
	} else if err != nil {
		return cfg, err
	}
	// A misspelt member is refused, because it may be a block or a nation's owner.
	var file carrierFile
	switch err := strictjson.UnmarshalClosed(data, &file); {
	case err != nil:
		return cfg, fmt.Errorf("%s: %w", path, err)
	case file.Version != 1:
		return cfg, fmt.Errorf("%s: it has version %d, and this program reads version 1", path, file.Version)
	case file.Directory != "" && len(file.Peers) > 0:
		return cfg, fmt.Errorf(`%s: give "directory" or "peers", not both`, path)
	}
	cfg = carrier.Config{
		CallBase: file.URL, Nations: file.Nations, UnlistedNationsOpen: file.UnlistedNationsOpen, Roots: file.Roots,
		BlockedCallers: file.BlockedCallers, BlockedNetworks: file.BlockedNetworks, KeepRegistered: file.KeepRegistered,
	}
	if file.Directory != "" {
		cfg.Directory = carrier.HTTPDirectory{URL: file.Directory}
	} else if len(file.Peers) > 0 {
		cfg.Directory = file.Peers
	}
	if cfg.Root, err = certchain.Load[certchain.Root](filepath.Join(dir, carrierRootFile)); err != nil {
		return cfg, err
	}
	// An operator must be able to retire a key, and to restart, whatever has lapsed.
	cfg.AllowExpiredCertificate = true
	return cfg, loadCarrierKeys(dir, &cfg)
}

// checkCarrierDir refuses a folder that could not be served.
func checkCarrierDir(dir string) error {
	cfg, err := loadCarrierDir(dir)
	if err != nil {
		return err
	}
	return checkCarrier(cfg)
}

// checkCarrier checks a Config that lacks only its Store.
func checkCarrier(cfg carrier.Config) error {
	cfg.Store = carrier.NewMemoryStore()
	_, err := carrier.New(cfg)
	return err
}
