package e2e

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"hash/fnv"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/e2e/internal/testdb"
	tr "github.com/molt-go/molt/e2e/internal/testregistry"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry"
)

// holdRegistryLock takes what a replica holds in the middle of a registration, until release is called.
func holdRegistryLock(t *testing.T, database string) (release func()) {
	tx := tr.Must(testdb.Open(t, database).BeginTx(t.Context(), nil))(t)
	statement := `UPDATE molt_schema SET version = version`
	if !strings.HasPrefix(database, "sqlite:") {
		name := fnv.New64a()
		name.Write([]byte("molt:registry"))
		statement = fmt.Sprintf(`SELECT pg_advisory_xact_lock(%d)`, int64(name.Sum64()))
	}
	tr.Must(tx.Exec(statement))(t)
	return func() { _ = tx.Rollback() }
}

func TestRegistryUnderAHeldLock(t *testing.T) {
	testdb.Each(t, func(t *testing.T, database string) {
		ctx := t.Context()
		reg, url := embedRegistry(t, registry.Config{DB: testdb.Open(t, database)})
		anyone := tr.Must(registry.NewClient(registry.ClientConfig{URL: url}))(t)
		a, b := tr.Register(t, anyone), tr.Register(t, anyone)
		own := anyone.WithAPIKey(a.APIKey)
		release := holdRegistryLock(t, database)
		defer release()

		// No request waits for a lock before its signature or key has been checked.
		var challenge struct {
			Challenge string `json:"challenge"`
		}
		require.NoError(t, anyone.Call(ctx, http.MethodGet, "/identity/register-challenge", nil, &challenge))
		newKey := hex.EncodeToString(tr.Must(did.GenerateSigner())(t).Public().(ed25519.PublicKey))
		junk := base64.RawURLEncoding.EncodeToString(make([]byte, ed25519.SignatureSize))
		for path, request := range map[string]any{
			"/identity/register":   map[string]string{"public_key": newKey, "challenge": challenge.Challenge, "signature": junk},
			"/identity/api-key":    map[string]string{"did": a.DID(), "challenge": challenge.Challenge, "signature": junk},
			"/identity/rotate-key": map[string]string{"did": a.DID(), "new_public_key": newKey, "signature": junk},
			"/skill/endorse":       json.RawMessage(bytes.Replace(tr.Endorsement(t, a.Signer, b.DID(), time.Now), []byte("travel"), []byte("hotels"), 1)),
			"/interaction/proof":   json.RawMessage(bytes.Replace(tr.Proof(t, a.Signer, b.Signer, time.Now), []byte("travel"), []byte("hotels"), 1)),
		} {
			assert.ErrorIs(t, own.Call(ctx, http.MethodPost, path, request, nil), moltrust.ErrBadSignature, path)
		}
		assert.ErrorIs(t, own.Deactivate(ctx, b.DID(), ""), moltrust.ErrNotAuthorized)

		if !strings.HasPrefix(database, "sqlite:") { // SQLite has one writer
			assert.NoError(t, anyone.SubmitEndorsement(ctx, tr.Endorsement(t, a.Signer, b.DID(), time.Now)))
			assert.NoError(t, anyone.SubmitProof(ctx, tr.Proof(t, a.Signer, b.Signer, time.Now)))
		}

		// The lock is the real one: a write that needs it gets through only after the release.
		written := make(chan error, 1)
		go func() { written <- reg.Client().SetBootstrapWeight(ctx, a.DID(), 50) }()
		select {
		case err := <-written:
			require.Fail(t, "a write did not wait for the lock", "%v", err)
		case <-time.After(200 * time.Millisecond):
		}
		release()
		assert.NoError(t, <-written)
	})
}
