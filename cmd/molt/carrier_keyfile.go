package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/internal/textfile"
	"github.com/molt-go/molt/moltprotocol"
)

// A carrier's key in use is the one that certificate.json names, so replacing that one
// file is what makes a rotation happen. keys.json is written before it, with all that
// the new key needs. carrier.key is written after it, and may lag by one key.

// A keysFile is keys.json, which a folder has from its first rotation on.
type keysFile struct {
	Version     int                    `json:"version"`
	Successions []certchain.Succession `json:"successions"`
	// PrivateKeys are the keys in force, and any that is to come next.
	PrivateKeys []revealedKey `json:"private_keys"`
	// Delegations stand in for those of carrier.json that name an earlier key.
	Delegations []certchain.Delegation `json:"delegations,omitempty"`
}

// A revealedKey is a private key that does show in JSON.
type revealedKey struct{ moltprotocol.PrivateKey }

func (k revealedKey) MarshalText() ([]byte, error) { return []byte(k.Reveal()), nil }

func loadKeysFile(dir string) (keysFile, error) {
	path := filepath.Join(dir, carrierKeysFile)
	data, err := textfile.Read(path, 1<<20)
	if errors.Is(err, fs.ErrNotExist) {
		return keysFile{Version: 1}, nil
	} else if err != nil {
		return keysFile{}, err
	}
	var file keysFile
	switch err := strictjson.UnmarshalClosed(data, &file); {
	case err != nil:
		return file, fmt.Errorf("%s: %w", path, err)
	case file.Version != 1:
		return file, fmt.Errorf("%s: it has version %d, and this program reads version 1", path, file.Version)
	case slices.ContainsFunc(file.PrivateKeys, revealedKey.IsZero):
		return file, fmt.Errorf("%s: one of its private_keys is empty", path)
	}
	return file, nil
}

func (file keysFile) save(dir string) error {
	return replaceJSON(filepath.Join(dir, carrierKeysFile), file)
}

func replaceJSON(path string, v any) error {
	data, err := json.MarshalIndent(v, "", "  ")
	if err != nil {
		return err
	}
	return textfile.Replace(path, append(data, '\n'))
}

func (file keysFile) private(public moltprotocol.PublicKey) (key moltprotocol.PrivateKey, found bool) {
	i := slices.IndexFunc(file.PrivateKeys, func(k revealedKey) bool { return k.PublicKey() == public })
	if i < 0 {
		return key, false
	}
	return file.PrivateKeys[i].PrivateKey, true
}

func leadsFrom(successions []certchain.Succession, key moltprotocol.PublicKey) int {
	return slices.IndexFunc(successions, func(s certchain.Succession) bool { return s.From == key })
}

// loadCarrierKeys fills in the key, the certificate and what earlier rotations have left.
// It reads the files against the order of their writing, and so needs no lock.
func loadCarrierKeys(dir string, cfg *carrier.Config) error {
	saved, err := moltprotocol.LoadPrivateKey(filepath.Join(dir, carrierKeyFile))
	if err != nil {
		return err
	}
	if cfg.Certificate, err = certchain.Load[certchain.CarrierCertificate](filepath.Join(dir, carrierCertFile)); err != nil {
		return err
	}
	file, err := loadKeysFile(dir)
	if err != nil {
		return err
	}
	current := cfg.Certificate.CarrierKey
	cfg.Key, cfg.Successions = saved, file.Successions
	if i := leadsFrom(file.Successions, current); i >= 0 {
		cfg.Successions = file.Successions[:i] // the rest is a rotation that did not finish
	}
	if saved.PublicKey() != current {
		key, found := file.private(current)
		if !found || leadsFrom(cfg.Successions, saved.PublicKey()) < 0 {
			return fmt.Errorf(`%s: %s is for another key than %s; give a new key's certificate to "rotate-key --certificate", and copy %s with the other two`,
				dir, carrierCertFile, carrierKeyFile, carrierKeysFile)
		}
		cfg.Key = key
	}
	for _, s := range cfg.Successions {
		if key, inForce := file.private(s.From); inForce {
			cfg.FormerKeys = append(cfg.FormerKeys, key)
		}
	}
	for i, n := range cfg.Nations {
		fits := func(d certchain.Delegation) bool { return d.Nation == n.Code && d.CarrierKey == current }
		if j := slices.IndexFunc(file.Delegations, fits); j >= 0 && n.Delegation != nil && !fits(*n.Delegation) {
			cfg.Nations[i].Delegation = &file.Delegations[j]
		}
	}
	return nil
}

// nextCarrierKey returns the key that an unfinished rotation has made, or makes and saves one.
func nextCarrierKey(dir string, cfg carrier.Config) (moltprotocol.PrivateKey, error) {
	file, err := loadKeysFile(dir)
	if err != nil {
		return moltprotocol.PrivateKey{}, err
	}
	for _, key := range file.PrivateKeys {
		if public := key.PublicKey(); public != cfg.Certificate.CarrierKey && leadsFrom(cfg.Successions, public) < 0 {
			return key.PrivateKey, nil
		}
	}
	next := moltprotocol.GenerateKey()
	file.PrivateKeys = append(file.PrivateKeys, revealedKey{next})
	return next, file.save(dir)
}

// rotationSteps returns the writes that store a rotated cfg. The folder can be served after any of them.
func rotationSteps(dir string, cfg carrier.Config) []func() error {
	key := cfg.Key.(moltprotocol.PrivateKey)
	old := cfg.FormerKeys[len(cfg.FormerKeys)-1].(moltprotocol.PrivateKey)
	prepare := func() error {
		file, err := loadKeysFile(dir)
		if err != nil {
			return err
		}
		file.Successions = cfg.Successions
		if _, found := file.private(old.PublicKey()); !found {
			file.PrivateKeys = slices.Insert(file.PrivateKeys, 0, revealedKey{old})
		}
		file.Delegations = slices.DeleteFunc(file.Delegations, func(d certchain.Delegation) bool { return d.CarrierKey != old.PublicKey() })
		for _, n := range cfg.Nations {
			if n.Delegation != nil {
				file.Delegations = append(file.Delegations, *n.Delegation)
			}
		}
		return file.save(dir)
	}
	return []func() error{
		prepare,
		func() error { return replaceJSON(filepath.Join(dir, carrierCertFile), cfg.Certificate) },
		func() error { return replaceKeyFile(filepath.Join(dir, carrierKeyFile), key) },
	}
}

// forgetCarrierKey deletes a withdrawn key from the folder.
func forgetCarrierKey(dir string, cfg carrier.Config, withdrawn moltprotocol.PublicKey) error {
	file, err := loadKeysFile(dir)
	if err != nil {
		return err
	}
	file.PrivateKeys = slices.DeleteFunc(file.PrivateKeys, func(k revealedKey) bool { return k.PublicKey() == withdrawn })
	if err := file.save(dir); err != nil {
		return err
	}
	return replaceKeyFile(filepath.Join(dir, carrierKeyFile), cfg.Key.(moltprotocol.PrivateKey))
}
