package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/internal/textfile"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

const (
	devDomain = "dev.molt.test"
	devNation = "DEMO"
	devCaller = "alice"
	devCallee = "bob"

	devStateDir = ".molt-dev"
)

// A devFolder is the --dir of molt dev, which may hold the user's own files too.
//
//	alice.json, bob.json, root.json   for the user, and made from what follows
//	.molt-dev/carrier/                a folder as "molt carrier init" makes it
//	.molt-dev/alice.key, bob.key      the agents' keys
//	.molt-dev/lock                    held by the molt dev that is running
//
// Each of these appears whole or not at all, and every start makes those that are
// missing or out of date. So a run may be killed at any moment.
type devFolder struct{ dir string }

func (f devFolder) path(name string) string     { return filepath.Join(f.dir, name) }
func (f devFolder) state(name string) string    { return filepath.Join(f.dir, devStateDir, name) }
func (f devFolder) simFile(agent string) string { return f.path(agent + ".json") }
func (f devFolder) keyFile(agent string) string { return f.state(agent + ".key") }
func (f devFolder) carrierDir() string          { return f.state("carrier") }
func (f devFolder) database() string            { return filepath.Join(f.carrierDir(), "carrier.db") }

// damaged adds the way out to a fault in the kept state.
func (f devFolder) damaged(err error) error {
	return fmt.Errorf("%w\n  To start over with the same numbers, a new carrier key and no tasks, delete %s", err, f.path(devStateDir))
}

// claim refuses a folder in which the user has a file that molt dev would write,
// and keeps any other molt dev out until unlock is called.
func (f devFolder) claim(ctx context.Context) (unlock func(), err error) {
	for _, agent := range []string{devCaller, devCallee} {
		if _, err := f.earlierSIM(agent); err != nil {
			return nil, err
		}
	}
	if _, err := f.earlierRoot(); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(f.path(devStateDir), 0o700); err != nil {
		return nil, err
	}
	if err := textfile.Create(f.state(".gitignore"), []byte("*\n")); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	return f.lock(ctx)
}

// lock takes SQLite's lock, which works on every system and ends with its process.
// It waits a moment, since a script may restart molt dev before the last one is gone.
func (f devFolder) lock(ctx context.Context) (unlock func(), err error) {
	db, err := openSQLite(f.state("lock"))
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(1) // the connection holds the lock, and stays in the pool
	_, err = db.ExecContext(ctx, `PRAGMA busy_timeout = 2000; PRAGMA journal_mode = OFF; BEGIN IMMEDIATE`)
	if err == nil {
		return func() { _ = db.Close() }, nil
	}
	_ = db.Close()
	if cause, ok := errors.AsType[*sqlite.Error](err); ok && cause.Code() == sqlite3.SQLITE_BUSY {
		return nil, fmt.Errorf("another molt dev is running in %s: stop it, or give another --dir", f.dir)
	}
	return nil, f.damaged(fmt.Errorf("%s: %w", f.state("lock"), err))
}

func errNotDevFile(path string) error {
	return fmt.Errorf("%s is not the file that molt dev wrote here, and is never overwritten: move it, or give another --dir", path)
}

// hasDevFile reports whether there is a file at path. Molt dev makes no links or folders there.
func hasDevFile(path string) (bool, error) {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return false, nil
	case err != nil:
		return false, err
	case !info.Mode().IsRegular():
		return false, errNotDevFile(path)
	}
	return true, nil
}

// earlierSIM returns the MoltSIM that an earlier run has left, or nil if there is no file.
func (f devFolder) earlierSIM(agent string) (*moltsim.Profile, error) {
	path := f.simFile(agent)
	if found, err := hasDevFile(path); !found {
		return nil, err
	}
	sim, err := moltsim.Load(path)
	if err != nil || sim.Carrier != devDomain || sim.Number.Nation() != devNation || sim.PrivateKey.IsZero() {
		return nil, errNotDevFile(path)
	}
	if kept, err := moltprotocol.LoadPrivateKey(f.keyFile(agent)); err == nil && kept.PublicKey() != sim.PublicKey {
		return nil, errNotDevFile(path)
	}
	return sim, nil
}

// earlierRoot returns the root that an earlier run has left, or the zero Root if there is no file.
func (f devFolder) earlierRoot() (certchain.Root, error) {
	path := f.path(carrierRootFile)
	if found, err := hasDevFile(path); !found {
		return certchain.Root{}, err
	}
	root, err := certchain.Load[certchain.Root](path)
	// Beside a root's key, it belongs to a carrier that the user has made.
	if err != nil || root.Issuer != devDomain || fileExists(f.path(carrierRootKeyFile)) {
		return certchain.Root{}, errNotDevFile(path)
	}
	return root, nil
}

// carrierAt returns the folder's carrier, which lacks only its Store, and makes it if there is none.
func (f devFolder) carrierAt(callBase string) (carrier.Config, error) {
	dir := f.carrierDir()
	if !fileExists(dir) {
		if err := makeDevCarrier(dir, callBase); err != nil {
			return carrier.Config{}, err
		}
	}
	cfg, err := loadCarrierDir(dir)
	if err != nil {
		return cfg, f.damaged(err)
	}
	if cfg.CallBase != callBase {
		cfg.CallBase = callBase
		if err := moveDevCarrier(dir, callBase); err != nil {
			return cfg, err
		}
	}
	if err := renewDevCarrier(dir, &cfg); err != nil {
		return cfg, f.damaged(err)
	}
	root, err := f.earlierRoot()
	if err != nil || root == cfg.Root {
		return cfg, err
	}
	return cfg, replaceJSON(f.path(carrierRootFile), cfg.Root)
}

func makeDevCarrier(dir, callBase string) error {
	draft := dir + ".partial"
	if err := os.RemoveAll(draft); err != nil {
		return err
	}
	if _, err := initCarrierDir(draft, devDomain, callBase); err != nil {
		return err
	}
	return textfile.Rename(draft, dir)
}

// moveDevCarrier records another URL in carrier.json.
func moveDevCarrier(dir, callBase string) error {
	path := filepath.Join(dir, carrierConfigFile)
	data, err := textfile.Read(path, 1<<20)
	if err != nil {
		return err
	}
	var file carrierFile
	if err := strictjson.UnmarshalClosed(data, &file); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	file.URL = callBase
	return replaceJSON(path, file)
}

// renewDevCarrier replaces a certificate that does not hold from now until a year from now.
func renewDevCarrier(dir string, cfg *carrier.Config) (err error) {
	now, roots := time.Now(), []certchain.Root{cfg.Root}
	if cfg.Certificate.Verify(roots, now) == nil && cfg.Certificate.Verify(roots, now.AddDate(1, 0, 0)) == nil {
		return nil
	}
	source := certifier{days: 3650}
	if cfg.Certificate, err = source.certify(dir, *cfg, cfg.Certificate.CarrierKey); err != nil {
		return err
	}
	return replaceJSON(filepath.Join(dir, carrierCertFile), cfg.Certificate)
}

// enrol gives an agent this run's webhook, and brings its MoltSIM up to date.
func (f devFolder) enrol(ctx context.Context, c *carrier.Carrier, cfg carrier.Config, name, webhook string) (*moltsim.Profile, error) {
	earlier, err := f.earlierSIM(name)
	if err != nil {
		return nil, err
	}
	key, err := f.agentKey(name, earlier)
	if err != nil {
		return nil, err
	}
	agent, err := enrolDevAgent(ctx, c, key, name)
	if err != nil {
		return nil, err
	}
	if err := c.Update(ctx, agent.Number, func(s *carrier.Settings) { s.Webhook, s.AlwaysOnline = webhook, webhook != "" }); err != nil {
		return nil, badSettings(err)
	}
	sim, err := moltsim.Issue(moltsim.Profile{
		AgentID: agent.ID, PrivateKey: key, NationType: moltprotocol.NationOpen, CallBase: cfg.CallBase, CarrierCertificate: &cfg.Certificate,
	}, devNation, cfg.Key, time.Now())
	if err != nil {
		return nil, err
	}
	if earlier != nil && stillCurrent(earlier, sim) {
		return earlier, nil
	}
	data, err := sim.Reveal()
	if err != nil {
		return nil, err
	}
	return sim, textfile.Replace(f.simFile(name), data)
}

// stillCurrent reports whether an agent's earlier MoltSIM is as good as one that was issued now.
func stillCurrent(earlier, now *moltsim.Profile) bool {
	return earlier.AgentID == now.AgentID && earlier.CallBase == now.CallBase &&
		earlier.CarrierCertificate != nil && bytes.Equal(earlier.CarrierCertificate.Signature, now.CarrierCertificate.Signature)
}

// agentKey returns the kept key. If there is none it keeps that of the earlier MoltSIM, or a new one.
func (f devFolder) agentKey(name string, earlier *moltsim.Profile) (moltprotocol.PrivateKey, error) {
	path := f.keyFile(name)
	key, err := moltprotocol.LoadPrivateKey(path)
	switch {
	case err == nil:
		return key, nil
	case !errors.Is(err, fs.ErrNotExist):
		return key, f.damaged(err)
	case earlier != nil:
		key = earlier.PrivateKey
	default:
		key = moltprotocol.GenerateKey()
	}
	return key, replaceKeyFile(path, key)
}

// enrolDevAgent returns the agent that has key, and enrols it if the carrier has none.
func enrolDevAgent(ctx context.Context, c *carrier.Carrier, key moltprotocol.PrivateKey, name string) (carrier.Agent, error) {
	number, err := moltnumber.Derive(devNation, key.PublicKey().Ed25519())
	if err != nil {
		return carrier.Agent{}, err
	}
	agent, err := c.Agent(ctx, number)
	if !errors.Is(err, carrier.ErrNotFound) {
		return agent, err
	}
	proof, err := carrier.IssueKeyProof(key, devDomain, devNation, time.Now())
	if err != nil {
		return carrier.Agent{}, err
	}
	if _, err := c.EnrollKey(ctx, proof, carrier.Settings{Name: name, Policy: moltprotocol.PolicyPublic}); err != nil {
		return carrier.Agent{}, err
	}
	return c.Agent(ctx, number)
}

// remove deletes a temporary folder, unless the user has put a file into it.
func (f devFolder) remove() error {
	faults := []error{os.RemoveAll(f.path(devStateDir))}
	for _, path := range []string{f.simFile(devCaller), f.simFile(devCallee), f.path(carrierRootFile), f.dir} {
		if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
			faults = append(faults, err)
		}
	}
	return errors.Join(faults...)
}
