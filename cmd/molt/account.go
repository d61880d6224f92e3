package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/internal/textfile"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	accountSuffix   = ".account"
	accountVersion  = 1
	maxAccountBytes = 1 << 20
)

// An account is what one key is at one registry.
type account struct {
	// PublicKey keeps another key that is saved under the same name from inheriting the account.
	PublicKey   string `json:"public_key"`
	RegistryURL string `json:"registry_url"`
	DID         string `json:"did"`
	// KeyID is empty from the start of a registration or rotation until the registry has answered.
	KeyID string `json:"key_id,omitempty"`
	// APIKey is sent to RegistryURL, and nowhere else.
	APIKey string `json:"api_key,omitempty"`
	// Retired means that the key has been replaced, or its DID deactivated.
	Retired bool `json:"retired,omitempty"`
}

// unfinished reports whether the registry's answer is still missing.
func (a account) unfinished() bool { return a.DID != "" && a.KeyID == "" }

// An accountFile is the path of a file of accounts, which only its owner can read.
type accountFile string

type accountFileContent struct {
	Version  int       `json:"version"`
	Accounts []account `json:"accounts"`
}

func parseAccounts(data []byte) ([]account, error) {
	var content accountFileContent
	// The parser's error is left out, since it could quote a secret.
	if strictjson.Unmarshal(data, &content) != nil || content.Version == 0 {
		return nil, errors.New("it is damaged, or is no account file from 'molt did register'")
	}
	if content.Version != accountVersion {
		return nil, fmt.Errorf("it has version %d, which needs a newer molt", content.Version)
	}
	if slices.ContainsFunc(content.Accounts, func(a account) bool { return a.PublicKey == "" || a.RegistryURL == "" || a.DID == "" }) {
		return nil, errors.New("an account in it lacks its public_key, registry_url or did")
	}
	return content.Accounts, nil
}

// read returns nothing if there is no such file.
func (f accountFile) read() ([]account, error) {
	data, err := textfile.Read(string(f), maxAccountBytes)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	accounts, err := parseAccounts(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", f, err)
	}
	return accounts, nil
}

// of returns the accounts of one key.
func (f accountFile) of(key moltprotocol.PublicKey) ([]account, error) {
	accounts, err := f.read()
	return slices.DeleteFunc(accounts, func(a account) bool { return a.PublicKey != key.String() }), err
}

// save stores each account in place of any for the same key and registry, and keeps the others.
// The caller holds the file's lock.
func (f accountFile) save(changed ...account) error {
	accounts, err := f.read()
	if err != nil {
		return err
	}
	for _, c := range changed {
		i := slices.IndexFunc(accounts, func(a account) bool { return a.PublicKey == c.PublicKey && a.RegistryURL == c.RegistryURL })
		if i < 0 {
			accounts = append(accounts, c)
		} else {
			accounts[i] = c
		}
	}
	return f.write(accounts)
}

func (f accountFile) write(accounts []account) error {
	data, err := json.MarshalIndent(accountFileContent{accountVersion, accounts}, "", "  ")
	if err != nil {
		return err
	}
	if err := textfile.Replace(string(f), append(data, '\n')); err != nil {
		return fmt.Errorf("cannot write the account file %s, for which --account names another place: %w", f, err)
	}
	return nil
}

// withAccountLocks runs change while no other run changes the files, or the API keys in them.
func withAccountLocks(ctx context.Context, files []accountFile, change func() error) error {
	var locks []string
	for _, f := range files {
		path, err := filepath.Abs(string(f))
		if err != nil {
			return err
		}
		if target, err := filepath.EvalSymlinks(path); err == nil {
			path = target
		}
		// A file that cannot be written needs no lock, and a run that changes nothing still works.
		if canCreateIn(filepath.Dir(path)) {
			locks = append(locks, path+".lock")
		}
	}
	// All runs lock in the same order, so that two never wait for each other.
	slices.Sort(locks)
	for _, path := range slices.Compact(locks) {
		unlock, err := lockFile(ctx, path)
		if err != nil {
			return err
		}
		defer unlock()
	}
	return change()
}

func canCreateIn(dir string) bool {
	probe, err := os.CreateTemp(dir, ".molt-*")
	if err != nil {
		return false
	}
	_ = probe.Close()
	_ = os.Remove(probe.Name())
	return true
}
