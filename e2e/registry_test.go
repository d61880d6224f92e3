package e2e

import (
	"encoding/json"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/a2aproject/a2a-go/a2a"
	"github.com/a2aproject/a2a-go/a2aclient"
	"github.com/a2aproject/a2a-go/a2aclient/agentcard"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/e2e/internal/testdb"
	tr "github.com/molt-go/molt/e2e/internal/testregistry"
	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/ledger"
)

// embedRegistry serves a registry on loopback, and returns it with its URL.
func embedRegistry(t testing.TB, config registry.Config) (*registry.Registry, string) {
	server := httptest.NewUnstartedServer(nil)
	config.URL, config.Signer = "http://"+server.Listener.Addr().String(), tr.Must(did.GenerateSigner())(t)
	reg := tr.Must(registry.New(t.Context(), config))(t)
	server.Config.Handler = reg
	server.Start()
	t.Cleanup(server.Close)
	return reg, config.URL
}

// TestRegistrySuite runs the registry module's own tests with other hooks: every
// exchange is checked against the OpenAPI file, each operation has to succeed
// once, and the database is of either kind.
func TestRegistrySuite(t *testing.T) {
	root := testenv.Root(t)
	overlay := filepath.Join(t.TempDir(), "overlay.json")
	replace := map[string]string{filepath.Join(root, "registry", "hooks_test.go"): filepath.Join(root, "e2e", "testdata", "registry_hooks_test.go")}
	require.NoError(t, os.WriteFile(overlay, tr.Must(json.Marshal(map[string]any{"Replace": replace}))(t), 0o600))
	run := func(t *testing.T, postgres string) {
		cmd := exec.CommandContext(t.Context(), "go", "test", "-count=1", "-overlay", overlay, ".")
		cmd.Dir = filepath.Join(root, "registry")
		cmd.Env = append(cmd.Environ(), "GOWORK="+filepath.Join(root, "go.work"), "MOLT_TEST_POSTGRES="+postgres)
		out, err := cmd.CombinedOutput()
		require.NoError(t, err, "%s", out)
	}
	t.Run(testdb.SQLite, func(t *testing.T) { run(t, "") })
	t.Run(testdb.Postgres, func(t *testing.T) { run(t, testenv.Service(t, "MOLT_TEST_POSTGRES")) })
}

func TestRegistryLifecycle(t *testing.T) {
	testdb.Each(t, func(t *testing.T, database string) {
		const adminKey = "the operator's own key"
		ctx, start := t.Context(), time.Date(2026, 3, 22, 10, 0, 0, 0, time.UTC)
		var elapsed atomic.Int64
		clock := func() time.Time { return start.Add(time.Duration(elapsed.Load())) }
		log := tr.Must(ledger.NewLog(filepath.Join(t.TempDir(), "anchors.log")))(t)
		reg, url := embedRegistry(t, registry.Config{DB: testdb.Open(t, database), Publisher: log, AdminKey: adminKey, RequireProof: true, Clock: clock})
		connect := func(adminKey string) *registry.Client {
			return tr.Must(registry.NewClient(registry.ClientConfig{URL: url, AdminKey: adminKey, Clock: clock}))(t)
		}
		agents, operator, relying := connect(""), connect(adminKey), connect("")
		verifier := tr.Must(artifact.NewVerifier(artifact.Config{Resolver: relying, Revocation: relying, Clock: clock}))(t)

		// Register, prove, endorse, score.
		hotel := tr.Register(t, agents)
		points := func(c *registry.Client) *float64 { return tr.Must(c.Score(ctx, hotel.DID()))(t) }
		var guest tr.Agent
		for range 3 {
			assert.Nil(t, points(agents))
			guest = tr.Register(t, agents)
			proof := tr.Proof(t, guest.Signer, hotel.Signer, clock)
			require.NoError(t, agents.SubmitProof(ctx, proof))
			require.ErrorIs(t, agents.SubmitProof(ctx, proof), moltrust.ErrDuplicate)
			require.NoError(t, agents.SubmitEndorsement(ctx, tr.Endorsement(t, guest.Signer, hotel.DID(), clock)))
		}
		assert.Equal(t, 65.0, *points(agents))

		// Rotate.
		rotated := tr.Must(agents.WithAPIKey(guest.APIKey).RotateKey(ctx, guest.Signer, tr.Must(did.GenerateSigner())(t)))(t)
		authorize := func(signer *did.Signer) []byte {
			grant := artifact.Authorization{Subject: hotel.DID(), Actions: []string{"transact"}, Vertical: tr.Vertical, ExpiresAt: start.Add(time.Hour)}
			return tr.Must(artifact.IssueAuthorization(signer, grant, artifact.WithClock(clock)))(t)
		}
		_, err := verifier.VerifyAuthorization(ctx, authorize(guest.Signer))
		assert.ErrorIs(t, err, moltrust.ErrBadSignature)
		credential := authorize(rotated)
		tr.Must(verifier.VerifyAuthorization(ctx, credential))(t)

		// Revoke, just after the verifier has cached a good answer.
		require.ErrorIs(t, agents.Revoke(ctx, hotel.Signer, credential, ""), moltrust.ErrNotAuthorized)
		require.NoError(t, agents.Revoke(ctx, rotated, credential, revocation.IssuerRevocation))
		for err = nil; err == nil && clock().Sub(start) < 60*time.Second; {
			elapsed.Add(int64(time.Second))
			_, err = verifier.VerifyAuthorization(ctx, credential)
		}
		require.ErrorIs(t, err, moltrust.ErrRevoked)
		t.Logf("the verifier saw the revocation after %v", clock().Sub(start))

		// Record a violation, anchor it, reverse it.
		violation := tr.Must(operator.RecordViolation(ctx, artifact.Violation{Agent: hotel.DID(), Type: artifact.ViolationAuthorizationAbuse, AdjudicatorReference: "case-1"}))(t)
		id := violation.Record.Claims().ID
		assert.Equal(t, 50.0, *points(operator))
		_, err = relying.VerifyAnchor(ctx, id, log)
		require.ErrorIs(t, err, registry.ErrPending)
		require.NoError(t, reg.RunOnce(ctx))
		assert.Equal(t, violation.Record.JSON(), []byte(tr.Must(relying.VerifyAnchor(ctx, id, log))(t).Artifact))
		assert.Equal(t, "AgentRegistration", tr.Must(relying.VerifyAnchor(ctx, guest.DID(), log))(t).Event)

		tr.Must(operator.ReverseViolation(ctx, id, "appeal-1"))(t)
		assert.NotNil(t, tr.Must(relying.Violation(ctx, id))(t).Reversal)
		assert.Equal(t, 65.0, *points(operator))
	})
}

func TestRegistryAnswersAnA2AClient(t *testing.T) {
	ctx := t.Context()
	reg, url := embedRegistry(t, registry.Config{DB: testdb.Open(t, testdb.URL(t, testdb.SQLite))})
	id := tr.Register(t, reg.Client()).DID()
	require.NoError(t, reg.Client().SetBootstrapWeight(ctx, id, 70))

	client := tr.Must(a2aclient.NewFromCard(ctx, tr.Must(agentcard.DefaultResolver.Resolve(ctx, url))(t)))(t)
	answer := tr.Must(client.SendMessage(ctx, &a2a.MessageSendParams{Message: a2a.NewMessage(a2a.MessageRoleUser, a2a.TextPart{Text: id})}))(t)
	signed := tr.Must(json.Marshal(answer.(*a2a.Message).Parts[0].(a2a.DataPart).Data))(t)
	operator := tr.Must(reg.Client().Operator(ctx))(t)
	assert.Equal(t, 70.0, tr.Must(score.VerifyResponse(ctx, did.NewStatic(operator), operator.ID, id, signed, time.Now()))(t).Result.Score)
}
