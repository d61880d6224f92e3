//go:build unix

package e2e

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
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

	"github.com/molt-go/molt/e2e/internal/testbin"
	tc "github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/e2e/internal/testdb"
	tr "github.com/molt-go/molt/e2e/internal/testregistry"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
	"github.com/molt-go/molt/registry"
)

// staleWebhook never refreshes its MoltSIM, and like other software it reads only a delivery's first signature.
func staleWebhook(t testing.TB, sim *atomic.Pointer[moltsim.Profile]) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		if err != nil {
			return // the carrier was killed
		}
		r.Header.Del(moltprotocol.HeaderIdentityCosigned)
		if _, err := moltua.VerifyInboundDelivery(sim.Load(), r.Header, body); !assert.NoError(t, err, "the webhook refused a delivery") {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		_ = moltua.WriteAnswer(w, moltprotocol.TextAnswer("verified"))
	}))
	t.Cleanup(server.Close)
	return server.URL
}

func TestCarrierDrill(t *testing.T) {
	eachDrill(t, "carrier", []string{"--allow-webhooks", "127.0.0.0/8"}, func(d *drill) {
		d.molt("init", "--domain", "carrier.example", "--url", "http://127.0.0.1")
		add := func(flags ...string) tc.Agent {
			return tc.Agent{Profile: tr.Must(moltsim.Parse([]byte(d.molt("add", append(flags, "--nation", "SOLR")...))))(d)}
		}
		var held atomic.Pointer[moltsim.Profile]
		alice, bob, away := add(), add("--always-online", "--webhook", staleWebhook(d, &held)), add()
		held.Store(bob.Profile)
		d.start()

		var sent atomic.Int64
		restored := d.run(func(url string) writeCheck {
			to, text := bob, rand.Text()
			if sent.Add(1)%4 == 0 {
				to = away
			}
			got := alice.At(url).Send(to, tc.Text(text, text))
			if got.Task() == "" {
				return nil
			}
			return func(url string) error {
				stored := alice.At(url).Get(to.Number, "/tasks/"+got.Task())
				switch {
				case stored.HTTP != http.StatusOK || stored.Messages[0].Text() != text:
					return fmt.Errorf("the task: %s", stored.Body)
				case got.HTTP == http.StatusOK && stored.Messages[len(stored.Messages)-1].Text() != "verified":
					return fmt.Errorf("its answer: %s", stored.Body)
				}
				return nil
			}
		})

		for _, url := range []string{d.url(0), restored.URL} {
			assert.Equal(d, "verified", alice.At(url).Send(bob, tc.Text(rand.Text(), "hi")).Message.Text())
			refreshed := tr.Must(moltua.Refresh(d.Context(), bob.At(url).Profile))(d)
			assert.NotEqual(d, bob.CarrierKey, refreshed.CarrierKey)
		}
	})
}

func TestRegistryDrill(t *testing.T) {
	eachDrill(t, "registry", []string{"--interval", "1s"}, func(d *drill) {
		d.start()
		ctx := d.Context()
		adminKey := strings.TrimSpace(string(tr.Must(os.ReadFile(filepath.Join(d.dirs[0], "admin.key")))(d)))
		firstKey := tr.Must(moltprotocol.LoadPublicKey(filepath.Join(d.dirs[0], "operator.key")))(d).Ed25519()
		// Every client has pinned the key that is about to be replaced.
		connect := func(url string) *registry.Client {
			return tr.Must(registry.NewClient(registry.ClientConfig{URL: url, AdminKey: adminKey, OperatorKey: firstKey, CacheTTL: -1, HTTPClient: tc.Client}))(d)
		}
		peer := tr.Register(d, connect(d.url(0)))

		restored := d.run(func(url string) writeCheck {
			c, signer, violation := connect(url), tr.Must(did.GenerateSigner())(d), artifact.GenerateID()
			endorsement := tr.Endorsement(d, signer, peer.DID(), time.Now)
			ref := revocation.Ref{ID: tr.Must(artifact.Peek(endorsement))(d).ID, Issuer: signer.DID()}
			var checks []func(*registry.Client) error
			for _, step := range []struct{ write, check func(*registry.Client) error }{{
				func(c *registry.Client) error { return errOf(c.Register(ctx, signer, registry.Registration{})) },
				func(c *registry.Client) error { return errOf(c.ScoreResponse(ctx, signer.DID())) },
			}, {
				func(c *registry.Client) error { return c.Revoke(ctx, signer, endorsement, "") },
				func(c *registry.Client) error {
					if status, err := c.Status(ctx, ref); status.State != revocation.Revoked {
						return errors.Join(err, errors.New("the revocation is undone"))
					}
					return nil
				},
			}, {
				func(c *registry.Client) error {
					return errOf(c.RecordViolation(ctx, artifact.Violation{ID: violation, Agent: signer.DID(), Type: artifact.ViolationSybil, AdjudicatorReference: "case"}))
				},
				func(c *registry.Client) error { return errOf(c.Violation(ctx, violation)) },
			}} {
				if err := step.write(c); err != nil {
					assert.ErrorIs(d, err, registry.ErrUnavailable)
					break
				}
				checks = append(checks, step.check)
			}
			if len(checks) == 0 {
				return nil
			}
			return func(url string) (err error) {
				for _, check := range checks {
					err = errors.Join(err, check(connect(url)))
				}
				return err
			}
		})

		for _, url := range []string{d.url(len(d.dirs) - 1), restored.URL} {
			record := tr.Must(connect(url).RecordViolation(ctx, artifact.Violation{
				ID: artifact.GenerateID(), Agent: peer.DID(), Type: artifact.ViolationSybil, AdjudicatorReference: "case",
			}))(d)
			assert.Contains(d, string(record.Record.JSON()), "#keys-2")
		}
	})
}

func errOf[T any](_ T, err error) error { return err }

// eachServer runs f with a folder for each kind of server, and a write that a server at url has to acknowledge.
func eachServer(t *testing.T, f func(t *testing.T, kind, dir string, write func(url string) error)) {
	t.Run("carrier", func(t *testing.T) {
		h := newCarrierHome(t, "")
		alice, bob := h.add(), h.add()
		f(t, "carrier", h.dir, func(url string) error {
			if got := alice.At(url).Send(bob, tc.Text(rand.Text(), "hi")); got.Task() == "" {
				return errors.New(got.Body)
			}
			return nil
		})
	})
	t.Run("registry", func(t *testing.T) {
		f(t, "registry", t.TempDir(), func(url string) error {
			c := tr.Must(registry.NewClient(registry.ClientConfig{URL: url, HTTPClient: tc.Client}))(t)
			return errOf(c.Register(t.Context(), tr.Must(did.GenerateSigner())(t), registry.Registration{}))
		})
	})
}

func TestServersBehindAPoolerAndWithoutCreate(t *testing.T) {
	eachServer(t, func(t *testing.T, kind, dir string, write func(url string) error) {
		owner := testdb.URL(t, testdb.Postgres)
		testbin.Run(t, kind, "migrate", "--dir", dir, "--db", owner)
		pooled := testdb.Pooler(t, withoutCreate(t, owner))
		for range 2 {
			server := testbin.Serve(t, kind, "serve", "--dir", dir, "--listen", "0", "--no-rate-limit", "--db", pooled)
			var wg sync.WaitGroup
			for range 30 {
				wg.Go(func() { assert.NoError(t, write(server.URL)) })
			}
			wg.Wait()
			assert.Equal(t, http.StatusOK, statusOf(t, server.URL+"/health"))
			testbin.Run(t, kind, "rotate-key", "--dir", dir)
			assert.Zero(t, server.Stop())
			assert.NotContains(t, server.Output(), `"ERROR"`)
		}
		_, stderr, _ := testbin.Try(t, kind, "backup", "--dir", dir, "--to", filepath.Join(t.TempDir(), "backup"))
		assert.Contains(t, stderr, "must not go through a pooler")
		testbin.Run(t, kind, "backup", "--dir", dir, "--db", owner, "--to", filepath.Join(t.TempDir(), "backup"))
	})
}

func TestServersRecoverFromAReadOnlyDatabase(t *testing.T) {
	eachServer(t, func(t *testing.T, kind, dir string, write func(url string) error) {
		owner := testdb.URL(t, testdb.Postgres)
		testbin.Run(t, kind, "migrate", "--dir", dir, "--db", owner)
		address, admin := withoutCreate(t, owner), testdb.Open(t, owner)
		role := tr.Must(url.Parse(address))(t).User.Username()
		server := testbin.Serve(t, kind, "serve", "--dir", dir, "--listen", "0", "--db", address)
		require.NoError(t, write(server.URL))

		tr.Must(admin.Exec(`ALTER ROLE ` + role + ` SET default_transaction_read_only = on`))(t)
		tr.Must(admin.Exec(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = $1`, role))(t)
		require.Eventually(t, func() bool {
			return statusOf(t, server.URL+"/health") == http.StatusServiceUnavailable && strings.Contains(server.Output(), "read-only")
		}, time.Minute, 20*time.Millisecond)
		assert.Error(t, write(server.URL))
		assert.Equal(t, http.StatusOK, statusOf(t, server.URL+"/live"))

		// As after a failover, only new connections can write.
		tr.Must(admin.Exec(`ALTER ROLE ` + role + ` RESET default_transaction_read_only`))(t)
		require.Eventually(t, func() bool { return write(server.URL) == nil }, time.Minute, 20*time.Millisecond)
		assert.Equal(t, http.StatusOK, statusOf(t, server.URL+"/health"))
	})
}
