package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae/jws"
	"github.com/molt-go/molt/e2e/internal/testbin"
	"github.com/molt-go/molt/e2e/internal/testdb"
	tr "github.com/molt-go/molt/e2e/internal/testregistry"
	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/ledger"
)

// serveRegistry starts the command, and returns it with a client that is its operator and caches nothing.
func serveRegistry(t *testing.T, dir string, flags ...string) (*testbin.Server, *registry.Client) {
	server := testbin.Serve(t, append([]string{"registry", "serve", "--dir", dir, "--listen", "127.0.0.1:0", "--interval", "50ms"}, flags...)...)
	adminKey := strings.TrimSpace(string(tr.Must(os.ReadFile(filepath.Join(dir, "admin.key")))(t)))
	return server, tr.Must(registry.NewClient(registry.ClientConfig{URL: server.URL, AdminKey: adminKey, CacheTTL: -1}))(t)
}

// writeUntilKilled makes every kind of write, and passes on a check for each one that is acknowledged.
func writeUntilKilled(t *testing.T, c *registry.Client, peer tr.Agent, acknowledged func(func(*registry.Client) error)) error {
	ctx := t.Context()
	for range 2000 {
		s := tr.Must(did.GenerateSigner())(t)
		proof, endorsement, violation := tr.Proof(t, s, peer.Signer, time.Now), tr.Endorsement(t, s, peer.DID(), time.Now), artifact.GenerateID()
		id := tr.Must(artifact.Peek(endorsement))(t).ID
		repeat := func(err error) error {
			if errors.Is(err, moltrust.ErrDuplicate) {
				return nil
			}
			return fmt.Errorf("a repeat was not refused as one: %w", err)
		}
		for _, step := range []struct{ write, check func(*registry.Client) error }{{
			func(c *registry.Client) error { _, err := c.Register(ctx, s, registry.Registration{}); return err },
			func(c *registry.Client) error { return c.Call(ctx, http.MethodGet, "/anchors/"+s.DID(), nil, nil) },
		}, {
			func(c *registry.Client) error { return c.SubmitProof(ctx, proof) },
			func(c *registry.Client) error { return repeat(c.SubmitProof(ctx, proof)) },
		}, {
			func(c *registry.Client) error { return c.SubmitEndorsement(ctx, endorsement) },
			func(c *registry.Client) error { return repeat(c.SubmitEndorsement(ctx, endorsement)) },
		}, {
			func(c *registry.Client) error { return c.RevokeID(ctx, s, id, "") },
			func(c *registry.Client) error {
				status, err := c.Status(ctx, revocation.Ref{ID: id, Issuer: s.DID()})
				if status.State != revocation.Revoked {
					return errors.Join(err, errors.New("the revocation is lost"))
				}
				return nil
			},
		}, {
			func(c *registry.Client) error {
				_, err := c.RecordViolation(ctx, artifact.Violation{ID: violation, Agent: s.DID(), Type: artifact.ViolationSybil, AdjudicatorReference: "case"})
				return err
			},
			func(c *registry.Client) error { _, err := c.Violation(ctx, violation); return err },
		}} {
			if err := step.write(c); err != nil {
				return err
			}
			acknowledged(step.check)
		}
	}
	return errors.New("the server was never killed")
}

func TestRegistryLosesNoAcknowledgedWriteToSIGKILL(t *testing.T) {
	testdb.Each(t, func(t *testing.T, database string) {
		dir := t.TempDir()
		var mu sync.Mutex
		var checks []func(*registry.Client) error
		for round := range 5 {
			server, c := serveRegistry(t, dir, "--db", database)
			peer, goal := tr.Register(t, c), len(checks)+100+7*round
			var writers sync.WaitGroup
			for range 8 {
				writers.Go(func() {
					assert.ErrorIs(t, writeUntilKilled(t, c, peer, func(check func(*registry.Client) error) {
						mu.Lock()
						defer mu.Unlock()
						if checks = append(checks, check); len(checks) == goal {
							server.Kill()
						}
					}), registry.ErrUnavailable)
				})
			}
			writers.Wait()
		}
		server, c := serveRegistry(t, dir, "--db", database)
		require.Greater(t, len(checks), 500)
		for _, check := range checks {
			require.NoError(t, check(c))
		}
		assert.Zero(t, server.Stop())
		t.Logf("%d acknowledged writes survived 5 kills", len(checks))
	})
}

func TestRegistryReplicasOnOnePostgres(t *testing.T) {
	ctx, database, dir := t.Context(), testdb.URL(t, testdb.Postgres), t.TempDir()
	_, first := serveRegistry(t, dir, "--db", database)
	_, second := serveRegistry(t, dir, "--db", database)
	replicas := []*registry.Client{first, second}
	_, stderr, status := testbin.Try(t, "registry", "serve", "--dir", t.TempDir(), "--listen", "127.0.0.1:0", "--db", database)
	assert.Equal(t, 1, status)
	assert.Contains(t, stderr, "replicas and restarts need the same key")

	principal, a := tr.Register(t, first), tr.Register(t, second)
	for round := range 10 {
		proof := tr.Proof(t, principal.Signer, a.Signer, time.Now)
		envelope := jws.Envelope{Subject: a.DID(), Actions: []string{"book"}, NotBefore: time.Now(), NotAfter: time.Now().Add(time.Hour), SingleUse: true}
		ref := tr.Must(first.WithAPIKey(a.APIKey).SubmitEnvelope(ctx, tr.Must(jws.Issue(principal.Signer, envelope))(t)))(t)
		var proofs, uses atomic.Int32
		var wg sync.WaitGroup
		for i := range 16 {
			c, other := replicas[i%2].WithAPIKey(a.APIKey), replicas[1-i%2]
			wg.Go(func() {
				if verdict, err := c.Evaluate(ctx, ref, a.DID(), jws.Action{Name: "book"}); assert.NoError(t, err) && verdict.Allowed() {
					uses.Add(1)
				}
			})
			wg.Go(func() {
				_, _ = other.Score(ctx, a.DID()) // so that there is a cached score to outdate
				if err := c.SubmitProof(ctx, proof); err != nil {
					assert.ErrorIs(t, err, moltrust.ErrDuplicate)
					return
				}
				proofs.Add(1)
				response, err := other.ScoreResponse(ctx, a.DID())
				assert.NoError(t, err)
				assert.Equal(t, float64(round+1)/2, response.Result.Breakdown.Interaction, "the other replica's next answer shows it")
			})
		}
		wg.Wait()
		assert.Equal(t, []int32{1, 1}, []int32{proofs.Load(), uses.Load()})
	}
}

func TestRegistryAnchorsOnADevelopmentChain(t *testing.T) {
	const sender = "0x70997970C51812dc3A010C7d01b50e0d17dc79C8" // the second of anvil's own wallets
	ctx, node, dir := t.Context(), testenv.Service(t, "MOLT_TEST_EVM"), t.TempDir()
	var up atomic.Bool
	proxy := httputil.NewSingleHostReverseProxy(tr.Must(url.Parse(node))(t))
	gateway := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if up.Load() {
			http.StripPrefix("/token", proxy).ServeHTTP(w, r)
		} else {
			w.WriteHeader(http.StatusBadGateway)
		}
	}))
	defer gateway.Close()
	flags := []string{"--evm-url", gateway.URL + "/token", "--evm-sender", sender, "--evm-chain-id", "31337"}

	server, c := serveRegistry(t, dir, flags...)
	ids := []string{tr.Register(t, c).DID(), tr.Register(t, c).DID(), tr.Register(t, c).DID()}
	violation := tr.Must(c.RecordViolation(ctx, artifact.Violation{Agent: ids[0], Type: artifact.ViolationSybil, AdjudicatorReference: "case"}))(t)
	ids = append(ids, violation.Record.Claims().ID)
	require.Eventually(t, func() bool { return strings.Contains(server.Output(), "HTTP 502") }, time.Minute, 10*time.Millisecond)
	assert.NotContains(t, server.Output(), "token")
	require.Zero(t, server.Stop())

	up.Store(true)
	_, c = serveRegistry(t, dir, flags...)
	chain := tr.Must(ledger.NewEVM(ledger.EVMConfig{URL: node}))(t)
	var anchored registry.Anchor
	for _, id := range ids {
		require.EventuallyWithT(t, func(t *assert.CollectT) {
			var err error
			anchored, err = c.VerifyAnchor(ctx, id, chain)
			assert.NoError(t, err)
		}, time.Minute, 50*time.Millisecond)
		assert.Equal(t, "eip155:31337", anchored.Receipt.Chain)
	}
}
