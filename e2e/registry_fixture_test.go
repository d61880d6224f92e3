package e2e

import (
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae/jws"
	"github.com/molt-go/molt/e2e/internal/testdb"
	tr "github.com/molt-go/molt/e2e/internal/testregistry"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/ledger"
)

// registryRecord is a fixture's written.json: what its registry was given, and what it answered.
type registryRecord struct {
	At                                  time.Time
	Hotel, HotelAPIKey                  string
	Reserved, SpentEnvelope, QueuedLeaf string
	Anchored                            []string
	Score                               float64
	Answers                             map[string]any // by path
}

// The folders in testdata were written by the first release's molt registry serve,
// with throwaway keys, and must always open. Each has rows in every table. The
// stake and the queued anchor were added through the library.
func TestRegistryFolderOfVersion1(t *testing.T) {
	open := func(t *testing.T, name string) string {
		dir := filepath.Join(t.TempDir(), "registry")
		require.NoError(t, os.CopyFS(dir, os.DirFS(filepath.Join("testdata", name))))
		return dir
	}
	t.Run(testdb.SQLite, func(t *testing.T) {
		dir := open(t, "registry-v1")
		readRegistryFolder(t, dir, "sqlite:"+filepath.Join(dir, "registry.db"))
	})
	t.Run(testdb.Postgres, func(t *testing.T) {
		dir, database := open(t, "registry-v1-postgres"), testdb.URL(t, testdb.Postgres)
		dump := tr.Must(os.ReadFile(filepath.Join(dir, "registry.sql")))(t)
		tr.Must(testdb.Open(t, database).ExecContext(t.Context(), string(dump)))(t)
		readRegistryFolder(t, dir, database)
	})
}

func readRegistryFolder(t *testing.T, dir, database string) {
	ctx := t.Context()
	var was registryRecord
	require.NoError(t, json.Unmarshal(tr.Must(os.ReadFile(filepath.Join(dir, "written.json")))(t), &was))
	require.NotEmpty(t, was.Answers)

	// Endorsements expire and retention deletes, so the library reads it as of its own day.
	operator := tr.Must(did.NewSigner(tr.Must(moltprotocol.LoadPrivateKey(filepath.Join(dir, "operator.key")))(t), ""))(t)
	log := tr.Must(ledger.NewLog(filepath.Join(dir, "anchors.log")))(t)
	c := tr.Must(registry.New(ctx, registry.Config{
		DB: testdb.Open(t, database), Signer: operator, URL: "http://127.0.0.1", Publisher: log, Clock: func() time.Time { return was.At },
	}))(t).Client() // in process: the URL is never dialled
	for path, want := range was.Answers {
		var got any
		require.NoError(t, c.Call(ctx, http.MethodGet, path, nil, &got), path)
		assertHolds(t, path, want, got)
	}
	assert.Equal(t, &was.Score, tr.Must(c.Score(ctx, was.Hotel))(t))
	assert.Equal(t, []int{3, 2, 2, 2}, []int{
		countVerified(t, c.Endorsements(ctx, was.Hotel)), countVerified(t, c.Proofs(ctx, was.Hotel)),
		countVerified(t, c.Violations(ctx, was.Hotel)), countVerified(t, c.Revocations(ctx)),
	})
	var list json.RawMessage
	require.NoError(t, c.Call(ctx, http.MethodGet, "/revocation/status-list/authorization", nil, &list))
	bits := tr.Must(revocation.VerifyStatusList(ctx, did.NewStatic(operator.Document()), []string{operator.DID()},
		"http://127.0.0.1/revocation/status-list/authorization", list, was.At))(t).Bits
	assert.Equal(t, []revocation.State{revocation.Good, revocation.Revoked}, []revocation.State{tr.Must(bits.State(0))(t), tr.Must(bits.State(1))(t)})
	again := tr.Must(c.WithAPIKey(was.HotelAPIKey).Evaluate(ctx, was.SpentEnvelope, was.Hotel, jws.Action{Name: "book"}))(t)
	assert.Contains(t, again.Reason(), "single_use")

	// The command opens it today, with the same keys, and carries on.
	server, c := serveRegistry(t, dir, "--db", database)
	assert.Equal(t, revocation.Revoked, tr.Must(c.Status(ctx, revocation.Ref{ID: was.Reserved, Issuer: was.Hotel}))(t).State)
	endorser := tr.Register(t, c)
	newcomer := endorser.DID()
	require.NoError(t, c.SetBootstrapWeight(ctx, newcomer, 50))
	for range 2 { // the second supersedes the first
		require.NoError(t, c.SubmitEndorsement(ctx, tr.Endorsement(t, endorser.Signer, was.Hotel, time.Now)))
	}
	require.NoError(t, c.SubmitProof(ctx, tr.Proof(t, endorser.Signer, tr.Register(t, c).Signer, time.Now)))
	assert.Equal(t, []int{1, 3}, []int{countVerified(t, c.EndorsementsGiven(ctx, newcomer)), countVerified(t, c.Revocations(ctx))})
	reporterKey := strings.TrimSpace(string(tr.Must(os.ReadFile(filepath.Join(dir, "reporter.key")))(t)))
	reporter := tr.Must(registry.NewClient(registry.ClientConfig{URL: server.URL, AdminKey: reporterKey}))(t)
	flag := map[string]any{"type": "FlagRecord", "marketId": "today", "flaggedAt": time.Now(), "anomalyScore": 55}
	require.NoError(t, reporter.Call(ctx, http.MethodPost, "/guard/api/flags", flag, nil))
	for _, id := range append(was.Anchored, was.QueuedLeaf, newcomer) {
		require.EventuallyWithT(t, func(t *assert.CollectT) {
			_, err := c.VerifyAnchor(ctx, id, log)
			assert.NoError(t, err, id)
		}, time.Minute, 20*time.Millisecond)
	}
	assert.Zero(t, server.Stop())
}

func countVerified[T any](t *testing.T, list func(func(T, error) bool)) (n int) {
	t.Helper()
	for _, err := range list {
		require.NoError(t, err)
		n++
	}
	return n
}

// assertHolds is equality of JSON values, except that a later release may add members.
func assertHolds(t *testing.T, at string, want, got any) {
	t.Helper()
	require.IsType(t, want, got, at)
	switch want := want.(type) {
	case map[string]any:
		for name, member := range want {
			assertHolds(t, at+" "+name, member, got.(map[string]any)[name])
		}
	case []any:
		require.Len(t, got, len(want), at)
		for i, element := range want {
			assertHolds(t, at, element, got.([]any)[i])
		}
	default:
		assert.Equal(t, want, got, at)
	}
}
