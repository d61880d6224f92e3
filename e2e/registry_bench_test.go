package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/e2e/internal/testdb"
	tr "github.com/molt-go/molt/e2e/internal/testregistry"
	"github.com/molt-go/molt/internal/sqldb"
	"github.com/molt-go/molt/registry"
)

const (
	scoreClients = 16
	scoreRound   = 16_000 // requests
)

// BenchmarkRegistryScores asks for the cached signed scores of random agents over
// loopback: of 100,000 and of 10,000, beside a handler that writes the same
// number of fixed bytes. The rate limiter is on. The client does as little as it
// can, so that it hides little of the servers. An iteration is one round for
// each of the three, and the figures are medians.
func BenchmarkRegistryScores(b *testing.B) {
	for _, kind := range []string{testdb.SQLite, testdb.Postgres} {
		b.Run(kind, func(b *testing.B) {
			large, answer := storedAgents(b, kind, 100_000)
			small, _ := storedAgents(b, kind, 10_000)
			fixed := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Type", "application/json")
				_, _ = w.Write(answer)
			}))
			defer fixed.Close()

			figures := medians{}
			for b.Loop() {
				ofFixed, ofLarge, ofSmall := scoreRate(b, fixed.URL, 100_000), scoreRate(b, large, 100_000), scoreRate(b, small, 10_000)
				for unit, v := range map[string]float64{"fixed/s": ofFixed, "scores/s": ofLarge, "100k/fixed": ofLarge / ofFixed, "100k/10k": ofLarge / ofSmall} {
					figures.add(unit, v)
				}
			}
			figures.report(b)
		})
	}
}

func storedDID(i int) string { return fmt.Sprintf("did:moltrust:%016x", i) }

// storedAgents serves n agents that have three endorsers each, and whose scores
// have all been asked for once. It returns the URL and one answer. The rows are
// written directly, since signing and flushing each would take many minutes.
func storedAgents(b *testing.B, kind string, n int) (url string, answer []byte) {
	ctx, pool := b.Context(), testdb.Open(b, testdb.URL(b, kind))
	loopback := []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}
	reg, url := embedRegistry(b, registry.Config{DB: pool, TrustedProxies: loopback})
	model := tr.Register(b, reg.Client())
	db, now := tr.Must(sqldb.Open(ctx, pool))(b), time.Now().UnixMicro()
	document, signed := tr.Must(model.Document().MarshalJSON())(b), tr.Endorsement(b, model.Signer, storedDID(0), time.Now)
	const chunk = 20
	require.NoError(b, db.Tx(ctx, func(tx *sqldb.Tx) error {
		for first := 0; first < n; first += chunk {
			var agents, endorsements []any
			for i := first; i < first+chunk; i++ {
				agents = append(agents, storedDID(i), document, []byte(storedDID(i)), "", "", true, "", "", false, 0.0, now, 0, "")
				for _, step := range []int{1, 7, 31} {
					endorsements = append(endorsements, fmt.Sprint(i, "+", step), storedDID((i+step)%n), storedDID(i), tr.Vertical,
						0.5+float64(i%50)/100, "interaction-proofs", now, now+(24*time.Hour).Microseconds(), now, true, signed)
				}
			}
			if _, err := tx.Exec(ctx, `INSERT INTO registry_agents (did, document, api_key_hash, display_name, platform, proven, parent, principal,
				flagged, bootstrap, registered_at, deactivated_at, reason) VALUES `+sqldb.Placeholders(chunk, 13), agents...); err != nil {
				return err
			}
			if _, err := tx.Exec(ctx, `INSERT INTO registry_endorsements (id, issuer, subject, vertical, weight, basis, issued_at, expires_at,
				received_at, standing, body) VALUES `+sqldb.Placeholders(3*chunk, 11), endorsements...); err != nil {
				return err
			}
		}
		return nil
	}))
	require.NoError(b, reg.Client().SetBootstrapWeight(ctx, model.DID(), 1)) // a change, so that the graph is refreshed
	began := time.Now()
	require.NoError(b, reg.RunOnce(ctx))
	refreshed := time.Since(began)

	began = time.Now()
	askScores(b, url, n, func(i int) int { return i })
	b.Logf("%d agents: a refresh takes %v; %.0f scores a second when none is cached", n, refreshed.Round(time.Millisecond), float64(n)/time.Since(began).Seconds())
	require.Greater(b, *tr.Must(reg.Client().Score(ctx, storedDID(n-1)))(b), 50.0)
	require.NoError(b, reg.Client().Call(ctx, http.MethodGet, "/skill/trust-score/"+storedDID(0), nil, (*json.RawMessage)(&answer)))
	return url, answer
}

func scoreRate(b *testing.B, url string, agents int) float64 {
	began := time.Now()
	askScores(b, url, scoreRound, func(int) int { return rand.N(agents) })
	return scoreRound / time.Since(began).Seconds()
}

// askScores makes n requests, as if through a proxy from 250 addresses.
func askScores(b *testing.B, url string, n int, agent func(i int) int) {
	var clients sync.WaitGroup
	for first := range scoreClients {
		conn := tr.Must(net.Dial("tcp", strings.TrimPrefix(url, "http://")))(b)
		clients.Go(func() {
			defer conn.Close()
			answers := bufio.NewReader(conn)
			for i := first; i < n; i += scoreClients {
				fmt.Fprintf(conn, "GET /skill/trust-score/%s HTTP/1.1\r\nHost: registry\r\nX-Forwarded-For: 127.0.1.%d\r\n\r\n", storedDID(agent(i)), i%250)
				if !assert.NoError(b, readOK(answers)) {
					return
				}
			}
		})
	}
	clients.Wait()
}
