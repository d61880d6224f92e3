package main

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/pem"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/internal/edkey/keyfile"
	"github.com/molt-go/molt/internal/textfile"
	"github.com/molt-go/molt/moltprotocol"
)

// keyCheckEvery is how long a server goes on without looking at its key files. A verb
// that changes them waits as long, so that the next request meets the new keys.
const keyCheckEvery = 250 * time.Millisecond

// A keyWatcher lets a running server take in changed key files. Nil watches nothing.
type keyWatcher struct {
	paths []string
	// load gives the files to the server. After an error the server keeps the keys that it has.
	load func(context.Context) error

	checked atomic.Pointer[time.Time]
	failed  atomic.Bool

	mu     sync.Mutex
	digest [sha256.Size]byte // of the files as they were last tried
}

// watchKeys notes the files as they are. Call it once a new server has made them, and before it reads them.
func watchKeys(paths ...string) *keyWatcher {
	w := &keyWatcher{paths: paths}
	w.digest = w.read()
	return w
}

// read goes by content, because a copy may keep a file's size and time.
func (w *keyWatcher) read() (digest [sha256.Size]byte) {
	h := sha256.New()
	for _, path := range w.paths {
		data, _ := keyfile.Read(path) // load reports a file that cannot be read
		h.Write(append(data, 0))
	}
	return [sha256.Size]byte(h.Sum(nil))
}

func (w *keyWatcher) due() bool {
	last := w.checked.Load()
	return last == nil || time.Since(*last) >= keyCheckEvery
}

func (w *keyWatcher) check(ctx context.Context, logger *slog.Logger) {
	if w == nil || !w.due() {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.due() {
		return
	}
	now := time.Now()
	defer func() { w.checked.Store(&now) }()
	digest := w.read()
	changed := digest != w.digest
	if !changed && !w.failed.Load() {
		return
	}
	w.digest = digest
	// Other requests wait here too, so the end of this one must not decide.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*time.Second)
	defer cancel()
	err := w.load(ctx)
	w.failed.Store(err != nil)
	if err == nil {
		logger.Info("the changed key files are in use")
		return
	}
	now = time.Now() // so that those who have waited do not each try again
	if changed {
		logger.Error("the changed key files cannot be used yet", "error", err)
	}
}

func (w *keyWatcher) failing() bool { return w != nil && w.failed.Load() }

// replaceKeyFile writes a key as [moltprotocol.PrivateKey.Save] does, but all or nothing, and over any file that is there.
func replaceKeyFile(path string, key moltprotocol.PrivateKey) error {
	der, err := base64.RawURLEncoding.DecodeString(key.Reveal())
	if err != nil {
		return err
	}
	return textfile.Replace(path, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}))
}
