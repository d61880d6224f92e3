package e2e

import (
	"bytes"
	"crypto/rand"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	loadClients = 32
	loadRound   = 2000 // texts
	loadAgents  = 100
	loadStored  = 5000
)

// BenchmarkCarrier sends signed texts to a loopback webhook through a carrier,
// and through a relay that only verifies, signs and makes the hop. Requests are
// signed beforehand and the webhook does no work, so neither hides the relays.
// An iteration is one round for each side, and the ratio is their median.
func BenchmarkCarrier(b *testing.B) {
	for _, kind := range testcarrier.Kinds {
		b.Run(kind, func(b *testing.B) {
			ours := newLoad(b, kind, loadAgents, loadStored)
			compareLoads(b, ours, "carrier", ours.throughBareRelay(b), "bare")
		})
	}
}

// BenchmarkCarrierScale compares a carrier with one that has ten times the agents
// and stored tasks. Both grow by a round an iteration, so keep -benchtime near 5x.
func BenchmarkCarrierScale(b *testing.B) {
	for _, kind := range testcarrier.Kinds {
		b.Run(kind, func(b *testing.B) {
			large := newLoad(b, kind, 10*loadAgents, 10*loadStored)
			small := newLoad(b, kind, loadAgents, loadStored)
			// The two share a heap, whose collections would otherwise keep falling into one side's rounds.
			large.collectFirst, small.collectFirst = true, true
			compareLoads(b, large, "large", small, "small")
		})
	}
}

func compareLoads(b *testing.B, x load, xName string, y load, yName string) {
	var xs, ys, ratios []float64
	for b.Loop() {
		yRate, xRate := y.run(b, loadRound), x.run(b, loadRound)
		xs, ys, ratios = append(xs, xRate), append(ys, yRate), append(ratios, xRate/yRate)
	}
	median := func(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(xs), xName+"-texts/s")
	b.ReportMetric(median(ys), yName+"-texts/s")
	b.ReportMetric(median(ratios), xName+"/"+yName)
}

// A load is agents who send texts to each other.
type load struct {
	agents  []testcarrier.Agent
	webhook string
	// collectFirst has garbage collected before the clock starts.
	collectFirst bool
}

func answerAtOnce(w http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	_, _ = io.WriteString(w, `{"message":{"role":"agent","parts":[{"type":"text","text":"Got it."}]}}`)
}

func newLoad(b *testing.B, kind string, agents, stored int) load {
	store := testcarrier.Stores(b, kind)()
	webhook := httptest.NewServer(http.HandlerFunc(answerAtOnce))
	b.Cleanup(webhook.Close)
	c := testcarrier.Start(b, func(cfg *carrier.Config) { cfg.Store = store })
	l := load{webhook: webhook.URL}
	for range agents {
		l.agents = append(l.agents, c.Enroll(b, carrier.Settings{Webhook: l.webhook}))
	}
	for ; stored > 0; stored -= loadStored {
		l.run(b, loadStored)
	}
	return l
}

// run returns texts a second.
func (l load) run(b *testing.B, texts int) float64 {
	requests := make([]*http.Request, texts)
	for i := range requests {
		from, to := l.agents[i%len(l.agents)], l.agents[(7*i+1)%len(l.agents)]
		requests[i] = from.Request(http.MethodPost, to.Number, "/tasks/send", testcarrier.Text(rand.Text(), "Message 5 about the violet."))
	}
	if l.collectFirst {
		runtime.GC()
	}
	var next, failed atomic.Int64
	var wg sync.WaitGroup
	start := time.Now()
	for range loadClients {
		wg.Go(func() {
			for i := next.Add(1) - 1; i < int64(texts); i = next.Add(1) - 1 {
				resp, err := testcarrier.Client.Do(requests[i])
				if err == nil {
					_, err = io.Copy(io.Discard, resp.Body)
					_ = resp.Body.Close()
				}
				if err != nil || resp.StatusCode != http.StatusOK {
					failed.Add(1)
				}
			}
		})
	}
	wg.Wait()
	rate := float64(texts) / time.Since(start).Seconds()
	require.Zero(b, failed.Load(), "texts that were not answered")
	return rate
}

// throughBareRelay returns the same load, sent to the least that a carrier could be.
func (l load) throughBareRelay(b *testing.B) load {
	key, keys := moltprotocol.GenerateKey(), map[string]moltprotocol.PublicKey{}
	for _, a := range l.agents {
		keys[a.Number.String()] = a.PublicKey
	}
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 128}}
	relay := func(w http.ResponseWriter, r *http.Request) error {
		body, err := io.ReadAll(r.Body)
		if err != nil {
			return err
		}
		target := moltnumber.MustParse(r.URL.Path[1:25])
		signed := moltprotocol.Request{Method: r.Method, Path: r.URL.Path, Target: target, Body: body}
		stamp, err := moltprotocol.VerifyRequest(r.Header, signed, keys[r.Header.Get(moltprotocol.HeaderCaller)], time.Now())
		if err != nil {
			return err
		}
		req, err := http.NewRequest(http.MethodPost, l.webhook, bytes.NewReader(body))
		if err != nil {
			return err
		}
		id := moltprotocol.Identity{Carrier: "bare.example", Attestation: moltprotocol.AttestationA, Caller: stamp.Caller, Receiver: target}
		if err := moltprotocol.SignDelivery(req.Header, id, body, key); err != nil {
			return err
		}
		resp, err := client.Do(req)
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		if body, err = io.ReadAll(resp.Body); err == nil {
			_, err = w.Write(body)
		}
		return err
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := relay(w, r); err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
		}
	}))
	b.Cleanup(server.Close)
	var bare load
	for _, a := range l.agents {
		bare.agents = append(bare.agents, a.At(server.URL))
	}
	bare.run(b, loadRound)
	return bare
}
