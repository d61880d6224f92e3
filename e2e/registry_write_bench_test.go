package e2e

import (
	"bufio"
	"crypto/ed25519"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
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
	writeAgents  = 500
	writeClients = 128
	writeRound   = 4000 // endorsements
)

// BenchmarkRegistryWrites posts new endorsements among 500 agents from 128
// connections on loopback, and posts the same bodies to a bare handler that
// verifies one signature over each. An iteration is one round for both, and the
// figures are medians.
func BenchmarkRegistryWrites(b *testing.B) {
	for _, kind := range []string{testdb.SQLite, testdb.Postgres} {
		b.Run(kind, func(b *testing.B) {
			reg, url := embedRegistry(b, registry.Config{DB: testdb.Open(b, testdb.URL(b, kind)), NoRateLimit: true})
			agents := make([]tr.Agent, writeAgents)
			for i := range agents {
				agents[i] = tr.Register(b, reg.Client())
			}
			bare := bareVerifier(b, tr.Endorsement(b, agents[0].Signer, agents[1].DID(), time.Now))

			figures, written := medians{}, 0
			for b.Loop() {
				bodies := make([][]byte, writeRound)
				for i := range bodies {
					issuer, step := written%writeAgents, 1+written/writeAgents%(writeAgents-1)
					bodies[i] = tr.Endorsement(b, agents[issuer].Signer, agents[(issuer+step)%writeAgents].DID(), time.Now)
					written++
				}
				ofBare, ofRegistry := writeRate(b, bare, bodies), writeRate(b, url, bodies)
				figures.add("bare/s", ofBare)
				figures.add("writes/s", ofRegistry)
				figures.add("writes/bare", ofRegistry/ofBare)
			}
			figures.report(b)

			var stats struct {
				Stored int `json:"total_endorsements"`
			}
			require.NoError(b, reg.Client().Call(b.Context(), http.MethodGet, "/swarm/stats", nil, &stats))
			require.Equal(b, written, stats.Stored)
		})
	}
}

// bareVerifier serves a handler that reads a body and verifies a signature over a message like it.
func bareVerifier(b *testing.B, message []byte) (url string) {
	public, private, err := ed25519.GenerateKey(nil)
	require.NoError(b, err)
	signature := ed25519.Sign(private, message)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := io.ReadAll(r.Body); err != nil || !ed25519.Verify(public, message, signature) {
			w.WriteHeader(http.StatusBadRequest)
		}
		_, _ = io.WriteString(w, "{}")
	}))
	b.Cleanup(server.Close)
	return server.URL
}

func writeRate(b *testing.B, url string, bodies [][]byte) float64 {
	conns := make([]net.Conn, writeClients)
	for i := range conns {
		conns[i] = tr.Must(net.Dial("tcp", strings.TrimPrefix(url, "http://")))(b)
	}
	began := time.Now()
	var clients sync.WaitGroup
	for first, conn := range conns {
		clients.Go(func() {
			defer conn.Close()
			answers := bufio.NewReader(conn)
			for i := first; i < len(bodies); i += writeClients {
				fmt.Fprintf(conn, "POST /skill/endorse HTTP/1.1\r\nHost: registry\r\nContent-Length: %d\r\n\r\n%s", len(bodies[i]), bodies[i])
				if err := readOK(answers); !assert.NoError(b, err) {
					return
				}
			}
		})
	}
	clients.Wait()
	return float64(len(bodies)) / time.Since(began).Seconds()
}

// readOK reads one answer, which has to have status 200.
func readOK(answers *bufio.Reader) error {
	response, err := http.ReadResponse(answers, nil)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(response.Body)
		return fmt.Errorf("%s: %s", response.Status, text)
	}
	_, err = io.Copy(io.Discard, response.Body)
	return err
}

// medians collects the figures of a benchmark's iterations by their unit.
type medians map[string][]float64

func (m medians) add(unit string, value float64) { m[unit] = append(m[unit], value) }

func (m medians) report(b *testing.B) {
	for unit, values := range m {
		b.ReportMetric(slices.Sorted(slices.Values(values))[len(values)/2], unit)
	}
	b.ReportMetric(0, "ns/op")
}

// BenchmarkRegistryFreshScore times an answer that is not cached, for an
// agent with 100 proofs and for one with 100,000. The client is in process, so
// that the network hides nothing. The figures are medians.
func BenchmarkRegistryFreshScore(b *testing.B) {
	for _, kind := range []string{testdb.SQLite, testdb.Postgres} {
		b.Run(kind, func(b *testing.B) {
			ctx, pool := b.Context(), testdb.Open(b, testdb.URL(b, kind))
			reg, _ := embedRegistry(b, registry.Config{DB: pool})
			c := reg.Client()
			quiet, busy, partner := tr.Register(b, c), tr.Register(b, c), tr.Register(b, c)
			for range 3 {
				endorser := tr.Register(b, c)
				require.NoError(b, c.SubmitEndorsement(ctx, tr.Endorsement(b, endorser.Signer, quiet.DID(), time.Now)))
				require.NoError(b, c.SubmitEndorsement(ctx, tr.Endorsement(b, endorser.Signer, busy.DID(), time.Now)))
			}
			db := tr.Must(sqldb.Open(ctx, pool))(b)
			storeProofs(b, db, quiet, partner, 100)
			storeProofs(b, db, busy, partner, 100_000)
			require.NoError(b, reg.RunOnce(ctx))

			// Setting the same weight again outdates the signed answer, and adds no evidence.
			fresh := func(agent tr.Agent) float64 {
				require.NoError(b, c.SetBootstrapWeight(ctx, agent.DID(), 0))
				began := time.Now()
				require.NoError(b, c.Call(ctx, http.MethodGet, "/skill/trust-score/"+agent.DID(), nil, nil))
				return float64(time.Since(began).Microseconds())
			}
			figures := medians{}
			for b.Loop() {
				ofQuiet, ofBusy := fresh(quiet), fresh(busy)
				figures.add("µs/100", ofQuiet)
				figures.add("µs/100k", ofBusy)
				figures.add("100k/100", ofBusy/ofQuiet)
			}
			figures.report(b)
			require.Equal(b, 10.0, tr.Must(c.ScoreResponse(ctx, busy.DID()))(b).Result.Breakdown.Interaction)
		})
	}
}

// storeProofs writes the rows of n proofs, of which the agent began half.
// Signing and flushing each would take minutes.
func storeProofs(b *testing.B, db *sqldb.DB, agent, partner tr.Agent, n int) {
	signed, now := tr.Proof(b, agent.Signer, partner.Signer, time.Now), time.Now().UnixMicro()
	const chunk = 20
	require.NoError(b, db.Tx(b.Context(), func(tx *sqldb.Tx) error {
		parties := [2]string{agent.DID(), partner.DID()}
		for first := 0; first < n; first += chunk {
			var values []any
			for i := first; i < first+chunk; i++ {
				values = append(values, fmt.Sprint(agent.DID(), i), parties[i%2], parties[1-i%2], "completed", false, now-int64(n-i), now, signed)
			}
			if _, err := tx.Exec(b.Context(), `INSERT INTO registry_proofs (id, initiator, responder, outcome, single_sig,
				happened_at, received_at, body) VALUES `+sqldb.Placeholders(chunk, 8), values...); err != nil {
				return err
			}
		}
		return nil
	}))
}
