package e2e

import (
	"context"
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
	"github.com/molt-go/molt/e2e/internal/testbin"
	"github.com/molt-go/molt/e2e/internal/testdb"
	tr "github.com/molt-go/molt/e2e/internal/testregistry"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/flagscore"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/moltrust/score"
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

	// Version 1 has none of these.
	TrustAnchors []string
	Rows         map[string]int
}

// The folders in testdata were written by the first release's molt registry serve,
// with throwaway keys, and must always open. Each has rows in every table. The
// stake and the queued anchor were added through the library.
func TestRegistryFolderOfVersion1(t *testing.T) {
	testdb.Each(t, func(t *testing.T, url string) {
		dir, database := openFixture(t, "registry-v1", "registry", url)
		readRegistryFolder(t, dir, database, 2)
	})
}

// These folders are those of version 1, upgraded, served on a development chain and
// backed up. They add a rotated operator's key and an announced one, bounded scores, a
// replaced endorsement, fees, stakes, transfers and anchors on that chain, and a flag
// of which the host has not been told. The server was killed as it sent an anchor.
func TestRegistryFolderOfVersion2(t *testing.T) {
	testdb.Each(t, func(t *testing.T, url string) {
		dir, database := openFixture(t, "registry-v2", "registry", url)
		readRegistryFolder(t, dir, database, 3)
	})
}

func TestUnfinishedWorkOfRegistryVersion2GoesOn(t *testing.T) {
	testdb.Each(t, func(t *testing.T, url string) {
		dir, database := openFixture(t, "registry-v2", "registry", url)
		was := readFixtureJSON[registryRecord](t, dir, "written.json")
		var told []string
		r := openRegistryFolder(t, dir, database, was, func(_ context.Context, flag flagscore.Flag, _ flagscore.Outcome) error {
			told = append(told, flag.MarketID)
			return nil
		})
		assertRowCounts(t, database, was.Rows)
		require.NoError(t, r.RunOnce(t.Context()))
		assert.Equal(t, []string{"untold"}, told)

		announced := testbin.Run(t, "key", "public", filepath.Join(dir, "operator.next.key"))
		testbin.Run(t, "registry", "rotate-key", "--dir", dir, "--db", database)
		assert.Equal(t, announced, testbin.Run(t, "key", "public", filepath.Join(dir, "operator.key")))
		assert.Regexp(t, `keys-1 .* withdrawn .*\n.* in force\n.* in use\n$`, testbin.Run(t, "registry", "withdraw-key", "--dir", dir, "--db", database, "keys-1"))
	})
}

// openRegistryFolder opens it as of its own day, since endorsements expire and retention deletes.
func openRegistryFolder(t *testing.T, dir, database string, was registryRecord, onFlag func(context.Context, flagscore.Flag, flagscore.Outcome) error) *registry.Registry {
	config := registry.Config{
		DB:              testdb.Open(t, database),
		Signer:          tr.Must(did.NewSigner(tr.Must(moltprotocol.LoadPrivateKey(filepath.Join(dir, "operator.key")))(t), ""))(t),
		URL:             "http://127.0.0.1", // which is never dialled, since its client is in process
		Publisher:       tr.Must(ledger.NewLog(filepath.Join(dir, "anchors.log")))(t),
		Clock:           func() time.Time { return was.At },
		OnConfirmedFlag: onFlag,
	}
	if was.TrustAnchors != nil {
		config.ScoreOptions = []score.Option{score.WithAnchors(was.TrustAnchors...), score.WithBoundedGain()}
	}
	return tr.Must(registry.New(t.Context(), config))(t)
}

func readRegistryFolder(t *testing.T, dir, database string, revocations int) {
	ctx := t.Context()
	was := readFixtureJSON[registryRecord](t, dir, "written.json")
	require.NotEmpty(t, was.Answers)
	c := openRegistryFolder(t, dir, database, was, nil).Client()
	for path, want := range was.Answers {
		var got any
		require.NoError(t, c.Call(ctx, http.MethodGet, path, nil, &got), path)
		assertHolds(t, path, want, got)
	}
	assert.Equal(t, &was.Score, tr.Must(c.Score(ctx, was.Hotel))(t))
	assert.Equal(t, []int{3, 2, 2, revocations}, []int{
		countVerified(t, c.Endorsements(ctx, was.Hotel)), countVerified(t, c.Proofs(ctx, was.Hotel)),
		countVerified(t, c.Violations(ctx, was.Hotel)), countVerified(t, c.Revocations(ctx)),
	})
	var list json.RawMessage
	require.NoError(t, c.Call(ctx, http.MethodGet, "/revocation/status-list/authorization", nil, &list))
	operator := tr.Must(c.Operator(ctx))(t)
	bits := tr.Must(revocation.VerifyStatusList(ctx, did.NewStatic(operator), []string{operator.ID},
		"http://127.0.0.1/revocation/status-list/authorization", list, was.At))(t).Bits
	assert.Equal(t, []revocation.State{revocation.Good, revocation.Revoked}, []revocation.State{tr.Must(bits.State(0))(t), tr.Must(bits.State(1))(t)})
	again := tr.Must(c.WithAPIKey(was.HotelAPIKey).Evaluate(ctx, was.SpentEnvelope, was.Hotel, jws.Action{Name: "book"}))(t)
	assert.Contains(t, again.Reason(), "single_use")

	// The command opens it today, with the same keys, and carries on.
	flags := []string{"--db", database, "--retention-days=-1"}
	for _, id := range was.TrustAnchors {
		flags = append(flags, "--bounded", "--anchor", id)
	}
	server, c := serveRegistry(t, dir, flags...)
	assert.Equal(t, revocation.Revoked, tr.Must(c.Status(ctx, revocation.Ref{ID: was.Reserved, Issuer: was.Hotel}))(t).State)
	endorser := tr.Register(t, c)
	newcomer := endorser.DID()
	require.NoError(t, c.SetBootstrapWeight(ctx, newcomer, 50))
	for range 2 { // the second supersedes the first
		require.NoError(t, c.SubmitEndorsement(ctx, tr.Endorsement(t, endorser.Signer, was.Hotel, time.Now)))
	}
	require.NoError(t, c.SubmitProof(ctx, tr.Proof(t, endorser.Signer, tr.Register(t, c).Signer, time.Now)))
	assert.Equal(t, []int{1, revocations + 1}, []int{countVerified(t, c.EndorsementsGiven(ctx, newcomer)), countVerified(t, c.Revocations(ctx))})
	reporterKey := strings.TrimSpace(string(tr.Must(os.ReadFile(filepath.Join(dir, "reporter.key")))(t)))
	reporter := tr.Must(registry.NewClient(registry.ClientConfig{URL: server.URL, AdminKey: reporterKey}))(t)
	flag := map[string]any{"type": "FlagRecord", "marketId": "today", "flaggedAt": time.Now(), "anomalyScore": 55}
	require.NoError(t, reporter.Call(ctx, http.MethodPost, "/guard/api/flags", flag, nil))
	log := tr.Must(ledger.NewLog(filepath.Join(dir, "anchors.log")))(t)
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
