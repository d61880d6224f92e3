package registry_test

import (
	"crypto/ed25519"
	"database/sql"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry"
)

func rawKey(s *did.Signer) ed25519.PublicKey { return s.Public().(ed25519.PublicKey) }

func (w *world) operatorKeys() registry.OperatorKeys {
	return registry.OperatorKeys{DB: w.config.DB, Clock: w.now}
}

// rotateOperator returns the new key, which knows neither its id nor the operator's DID.
func (w *world) rotateOperator(current *did.Signer) *did.Signer {
	next := newSigner(w)
	must(w.operatorKeys().Add(w.Context(), current, rawKey(next)))(w)
	require.NoError(w, w.UseKey(w.Context(), next))
	return next
}

func (w *world) violationOf(id string) registry.Violation {
	return must(w.operator.RecordViolation(w.Context(), artifact.Violation{
		ID: artifact.GenerateID(), Agent: id, Type: artifact.ViolationSybil, AdjudicatorReference: "case",
	}))(w)
}

// verifyViolation is an outside verifier that holds a record.
func (w *world) verifyViolation(record []byte) error {
	operator := must(w.anyone.Operator(w.Context()))(w)
	v := must(artifact.NewVerifier(artifact.Config{Resolver: w.anyone, Revocation: revocation.SkipChecks(), Registry: operator.ID, Clock: w.now}))(w)
	_, err := v.VerifyViolation(w.Context(), record)
	return err
}

func TestOperatorKeyRotates(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	ctx, first, laggard := t.Context(), w.config.Signer, w.replica()
	subject, _ := w.scored()
	old := w.violationOf(subject.DID())
	must(w.operator.ReverseViolation(ctx, old.Record.Claims().ID, "appeal"))(t)

	// These clients have warm caches, and a clock that never lets them lapse.
	clients := map[string]*registry.Client{
		"unpinned":        w.client(registry.ClientConfig{}),
		"pinned to first": w.client(registry.ClientConfig{OperatorKey: rawKey(first)}),
	}
	allVerify := func(stage string) {
		for name, c := range clients {
			for _, id := range []string{w.agent().DID(), subject.DID()} {
				_, err := c.ScoreResponse(ctx, id)
				assert.NoError(t, err, "%s, %s", stage, name)
			}
			assert.NoError(t, firstError(c.Violations(ctx, subject.DID())), "%s, %s", stage, name)
			assert.NoError(t, firstError(c.Revocations(ctx)), "%s, %s", stage, name)
		}
	}
	allVerify("before")

	second := w.rotateOperator(first)
	third := w.rotateOperator(second)
	clients["pinned to third"] = w.client(registry.ClientConfig{OperatorKey: rawKey(third)})
	allVerify("rotated")
	fresh := w.violationOf(subject.DID())
	assert.Contains(t, string(fresh.Record.JSON()), first.DID()+"#keys-3")
	assert.NoError(t, w.verifyViolation(old.Record.JSON()))
	must(laggard.anyone.ScoreResponse(ctx, subject.DID()))(t)

	must(w.operatorKeys().Withdraw(ctx, third, "#keys-1"))(t)
	assert.ErrorIs(t, w.verifyViolation(old.Record.JSON()), moltrust.ErrBadSignature)
	assert.NoError(t, w.verifyViolation(fresh.Record.JSON()))
	allVerify("withdrawn")
	assert.NotNil(t, must(w.anyone.Violation(ctx, old.Record.Claims().ID))(t).Reversal, "the registry still vouches for its own records")

	_, err := laggard.anyone.ScoreResponse(ctx, subject.DID())
	assert.ErrorIs(t, err, registry.ErrUnavailable)
	assert.ErrorIs(t, laggard.Ready(ctx), moltrust.ErrRevoked)
	require.NoError(t, laggard.UseKey(ctx, third))
	assert.NoError(t, laggard.Ready(ctx))
	must(laggard.anyone.ScoreResponse(ctx, subject.DID()))(t)

	_, err = registry.New(ctx, w.config)
	assert.ErrorIs(t, err, moltrust.ErrRevoked, "a restart with the withdrawn key")
	restarted := w.replica(func(c *registry.Config) { c.Signer = third })
	assert.Equal(t, first.DID(), must(restarted.anyone.Operator(ctx))(t).ID)
	_, err = w.anyone.Register(ctx, second, registry.Registration{})
	assert.ErrorIs(t, err, moltrust.ErrDuplicate, "an operator's key is no agent's")
}

func TestAClientThatSeesAWithdrawalResolvesTheOperatorAnew(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	ctx, first, cached := t.Context(), w.config.Signer, w.client(registry.ClientConfig{})
	second := w.rotateOperator(first)
	require.NoError(t, firstError(cached.Revocations(ctx)))
	require.False(t, must(cached.Resolve(ctx, first.DID()))(t).Keys[0].Revoked)

	must(w.operatorKeys().Withdraw(ctx, second, "#keys-1"))(t)
	require.True(t, must(w.anyone.Operator(ctx))(t).Keys[0].Revoked)
	require.NoError(t, firstError(cached.Revocations(ctx)))
	assert.True(t, must(cached.Resolve(ctx, first.DID()))(t).Keys[0].Revoked)
}

func TestOperatorKeysRefusals(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	ctx, keys, first, stranger := t.Context(), w.operatorKeys(), w.config.Signer, newSigner(t)
	second := w.rotateOperator(first)
	assert.Len(t, must(keys.Add(ctx, first, rawKey(second)))(t).Keys, 2, "a repeat changes nothing")
	refused := func(want string) func(*did.Document, error) {
		return func(_ *did.Document, err error) { assert.ErrorContains(t, err, want) }
	}
	refused("belongs to the operator key")(keys.Add(ctx, stranger, rawKey(stranger)))
	refused("belongs to the operator key")(keys.Withdraw(ctx, stranger, "#keys-1"))
	refused("is newer")(keys.Add(ctx, first, rawKey(stranger)))
	refused("32")(keys.Add(ctx, second, nil))
	refused("rotate first")(keys.Withdraw(ctx, second, "#keys-2"))
	refused("no key")(keys.Withdraw(ctx, second, "#keys-9"))
	assert.ErrorContains(t, w.UseKey(ctx, stranger), "belongs to the operator key")
	must(keys.Withdraw(ctx, second, first.KeyID()))(t)
	refused("withdrawn")(keys.Add(ctx, second, rawKey(first)))
	refused("withdrawn")(keys.Withdraw(ctx, first, "#keys-2"))
	refused("no registry has been served")(registry.OperatorKeys{DB: newDB(t)}.Document(ctx))
	refused("no database")(registry.OperatorKeys{}.Document(ctx))

	selfNamed := must(did.NewSigner(first, must(did.FromKey(rawKey(first)))(t)))(t)
	w = newWorld(t, func(c *registry.Config) { c.Signer = selfNamed })
	refused("did:key")(w.operatorKeys().Add(ctx, first, rawKey(second)))
}

// A pin is for a client that cannot trust the way to the registry.
func TestAPinTrustsOnlyWhatItVouchesFor(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	ctx, first, intruder := t.Context(), w.config.Signer, newSigner(t)
	second := w.rotateOperator(first)
	honest := must(w.anyone.Operator(ctx))(t)
	trustedKeys := func(pin *did.Signer, change func(*did.Document)) (ids []string) {
		document := honest.Clone()
		change(document)
		server := httptest.NewServer(http.HandlerFunc(func(rw http.ResponseWriter, _ *http.Request) {
			assert.NoError(t, json.NewEncoder(rw).Encode(document))
		}))
		defer server.Close()
		for _, key := range must(w.client(registry.ClientConfig{URL: server.URL, OperatorKey: rawKey(pin)}).Operator(ctx))(t).Keys {
			ids = append(ids, key.ID[len(honest.ID):])
		}
		return ids
	}
	unchanged := func(*did.Document) {}
	assert.Equal(t, []string{"#keys-1", "#keys-2"}, trustedKeys(first, unchanged))
	assert.Equal(t, []string{"#keys-1", "#keys-2"}, trustedKeys(second, unchanged))
	assert.Equal(t, []string{"#keys-1"}, trustedKeys(first, func(d *did.Document) { d.Keys[1].Public = rawKey(intruder) }))
	assert.Equal(t, []string{"#keys-2"}, trustedKeys(second, func(d *did.Document) { d.Keys[0].Public = rawKey(intruder) }))
	assert.Equal(t, []string{"#keys-2"}, trustedKeys(second, func(d *did.Document) { d.Extra = nil }))

	// The thief of the first key cannot bring it back with a document from before its withdrawal.
	w.wait(6 * time.Minute)
	assert.Equal(t, []string{"#keys-2"}, trustedKeys(second, unchanged))
}

func TestBackupOpens(t *testing.T) {
	w := newWorld(t)
	ctx, path, a := t.Context(), filepath.Join(t.TempDir(), "copy.db"), w.agent()
	err := registry.Backup(ctx, w.config.DB, path)
	if errors.Is(err, errors.ErrUnsupported) {
		return // PostgreSQL, whose dumps the e2e module tests
	}
	require.NoError(t, err)
	late := w.agent()
	db := must(sql.Open("sqlite", path))(t)
	defer db.Close()
	require.NoError(t, registry.Migrate(ctx, db))
	restored := w.replica(func(c *registry.Config) { c.DB = db })
	must(restored.anyone.Agent(ctx, a.DID()))(t)
	_, err = restored.anyone.Agent(ctx, late.DID())
	assert.ErrorIs(t, err, registry.ErrNotFound)
}
