package a2abridge

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"
)

// A record ties one of the carrier's tasks to the server's. It holds no message.
// A conversation whose server chose its own context has a record with Context alone.
// Its tags are a storage format.
type record struct {
	Caller      caller `json:"caller,omitzero"`
	CarrierTask string `json:"carrier_task,omitempty"`
	// Turn is the message id of the latest turn that the server may have taken.
	Turn string `json:"turn,omitempty"`

	// ServerTask is empty until the server has named it.
	ServerTask string `json:"server_task,omitempty"`
	Context    string `json:"context,omitempty"`
	// Open says that ServerTask is not known to have ended.
	Open bool `json:"open,omitempty"`

	// Before is what the caller had been shown of ServerTask before Turn, and After is that after it.
	Before shown `json:"before,omitzero"`
	After  shown `json:"after,omitzero"`
}

// A shown holds digests of what a caller has been given, since a server repeats all of it in later turns.
type shown struct {
	Status    string   `json:"status,omitempty"`
	Artifacts []string `json:"artifacts,omitempty"`
}

// digest is in the form of a UUID, which some servers demand of ids.
func digest(fields ...string) string {
	return uuid.NewHash(sha256.New(), uuid.Nil, fmt.Appendf(nil, "%q", fields), 8).String()
}

// records keeps records by keys that come from digest.
type records interface {
	// load returns the zero record for an unknown key.
	load(key string) (record, error)
	// save is durable when it returns.
	save(key string, r record) error
	// sweep drops what has expired, and returns the keys of the open records.
	sweep() ([]string, error)
}

const memoryGeneration = 50_000

// memoryRecords forgets the older of two generations when the newer is full.
type memoryRecords struct {
	mu           sync.Mutex
	newer, older map[string]record
}

func (m *memoryRecords) load(key string) (record, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if r, ok := m.newer[key]; ok {
		return r, nil
	}
	return m.older[key], nil
}

func (m *memoryRecords) save(key string, r record) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.newer == nil || len(m.newer) >= memoryGeneration {
		m.older, m.newer = m.newer, map[string]record{}
	}
	m.newer[key] = r
	return nil
}

// sweep has nothing to find, since this process watches all that it saved.
func (m *memoryRecords) sweep() ([]string, error) { return nil, nil }

// retention is how long a carrier keeps a task by default, and so how late a turn can come again.
const retention = 30 * 24 * time.Hour

const (
	recordSuffix = ".task"
	draftSuffix  = ".task-draft"
)

// A folder keeps each record in a file of its own, so that processes can share it with no lock.
type folder string

func openFolder(path string) (folder, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return "", err
	}
	probe, err := os.CreateTemp(path, "*"+draftSuffix)
	if err != nil {
		return "", err
	}
	return folder(path), errors.Join(probe.Close(), os.Remove(probe.Name()))
}

func (f folder) path(key string) string { return filepath.Join(string(f), key+recordSuffix) }

func (f folder) load(key string) (record, error) {
	data, err := os.ReadFile(f.path(key))
	if errors.Is(err, fs.ErrNotExist) {
		return record{}, nil
	} else if err != nil {
		return record{}, err
	}
	var r record
	if err := json.Unmarshal(data, &r); err != nil {
		return record{}, fmt.Errorf("%s is damaged: %w", f.path(key), err)
	}
	return r, nil
}

func (f folder) save(key string, r record) error {
	draft, err := os.CreateTemp(string(f), "*"+draftSuffix)
	if err != nil {
		return err
	}
	err = errors.Join(json.NewEncoder(draft).Encode(r), draft.Sync(), draft.Close())
	if err == nil {
		err = os.Rename(draft.Name(), f.path(key))
	}
	if err != nil {
		return errors.Join(err, os.Remove(draft.Name()))
	}
	dir, err := os.Open(string(f))
	if err != nil {
		return err
	}
	_ = dir.Sync() // Windows cannot flush a folder
	return dir.Close()
}

func (f folder) sweep() (open []string, err error) {
	entries, err := os.ReadDir(string(f))
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		key, isRecord := strings.CutSuffix(entry.Name(), recordSuffix)
		if isRecord && uuid.Validate(key) != nil || !isRecord && !strings.HasSuffix(entry.Name(), draftSuffix) {
			continue // the folder may hold the user's own files
		}
		info, errInfo := entry.Info()
		switch {
		case errInfo != nil: // another replica has removed it
		case time.Since(info.ModTime()) > retention:
			err = errors.Join(err, os.RemoveAll(filepath.Join(string(f), entry.Name())))
		case isRecord:
			r, errLoad := f.load(key)
			err = errors.Join(err, errLoad)
			if r.Open {
				open = append(open, key)
			}
		}
	}
	return open, err
}
