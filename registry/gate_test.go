package registry_test

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/wallet"
)

// through returns the gate's refusal code, or the caller whom it let pass. The
// header Proven stands in for earlier middleware.
func through(ctx context.Context, t testing.TB, config registry.GateConfig, header ...string) any {
	t.Helper()
	config.ProvenDID = func(r *http.Request) string { return r.Header.Get("Proven") }
	request, answer := httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil), httptest.NewRecorder()
	for i := 0; i < len(header); i += 2 {
		request.Header.Add(header[i], header[i+1])
	}
	var passed any
	must(registry.RequireScore(config))(t)(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		passed, _ = registry.FromContext(r.Context())
	})).ServeHTTP(answer, request)
	if passed != nil {
		return passed
	} else if answer.Code != http.StatusForbidden {
		return answer.Code
	}
	var refusal struct{ Error string }
	require.NoError(t, json.Unmarshal(answer.Body.Bytes(), &refusal))
	return refusal.Error
}

func encoded(format string, args ...any) string {
	return base64.StdEncoding.EncodeToString(fmt.Appendf(nil, format, args...))
}

func x402(address string) string {
	return encoded(`{"payload":{"authorization":{"from":%q}}}`, address)
}

func TestRequireScoreForProvenDIDs(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, endorsers := w.scored()
	gone := w.agent()
	require.NoError(t, gone.client.Deactivate(ctx, gone.DID(), ""))
	config := registry.GateConfig{Client: w.anyone, MinScore: 63.5, FailOpen: true}
	assert.Equal(t, registry.Caller{DID: a.DID(), Score: 63.5}, through(ctx, t, config, "Proven", a.DID()))
	for _, id := range []string{endorsers[0].DID(), gone.DID(), nobody} {
		assert.Equal(t, "trust_score_withheld", through(ctx, t, config, "Proven", id))
	}
	assert.Equal(t, "trust_check_failed", through(ctx, t, config, "Proven", "../../health"))
	assert.Equal(t, "trust_check_failed", through(ctx, t, config))
	config.Unidentified = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusPaymentRequired) })
	assert.Equal(t, http.StatusPaymentRequired, through(ctx, t, config))

	config.MinScore = 63.6
	assert.Equal(t, "trust_score_insufficient", through(ctx, t, config, "Proven", a.DID()))
	config.Client = w.replacing("/skill/", "63.5", "73.5")
	assert.Equal(t, "trust_check_failed", through(ctx, t, config, "Proven", a.DID()), "a forgery is no outage")
}

func TestRequireScoreForPayments(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, endorsers := w.scored()
	good, solana, unscored, unbound := walletOn(wallet.Base, 1), walletOn(wallet.Solana, 1), walletOn(wallet.Base, 2), walletOn(wallet.Base, 3).Address
	require.NoError(t, a.client.BindWallet(ctx, a.DID(), good))
	require.NoError(t, a.client.BindWallet(ctx, a.DID(), solana))
	require.NoError(t, endorsers[0].client.BindWallet(ctx, endorsers[0].DID(), unscored))
	config := registry.GateConfig{Client: w.client(registry.ClientConfig{}), MinScore: 20, X402: true, MPP: true}

	for _, header := range [][]string{
		{"Payment-Signature", x402(good.Address)},
		{"X-Payment", "x402 " + encoded(`{"payload":{"fromAddress":%q}}`, strings.ToLower(good.Address))},
		{"X-Payment", encoded(`{"from":%q,"fromAddress":%[1]q}`, good.Address)},
		{"Authorization", "Payment " + encoded(`{"source":"8453:%s"}`, good.Address)},
		{"Authorization", "mpp " + base64.RawURLEncoding.EncodeToString([]byte(`{"note":"???>>>","source":"did:pkh:eip155:8453:`+good.Address+`"}`))},
		{"Authorization", "Bearer something", "X-Payment", x402(good.Address)},
	} {
		assert.Equal(t, registry.Caller{DID: a.DID(), Wallet: good.Address, Score: 63.5}, through(ctx, t, config, header...), header)
	}
	assert.Equal(t, registry.Caller{DID: a.DID(), Wallet: solana.Address, Score: 63.5}, through(ctx, t, config, "X-Payment", x402(solana.Address)))

	for _, decoy := range [][]string{
		{"X-Payment", x402(unbound)},
		{"X-Payment", encoded(`{"fromAddress":%q,"payload":{"authorization":{"from":%q}}}`, good.Address, unbound)},
		{"X-Payment", encoded(`{"from":%q,"payload":{"authorization":{"from":%q}}}`, unbound, good.Address)},
		{"Payment-Signature", x402(good.Address), "X-Payment", x402(unbound)},
		{"X-Payment", x402(good.Address), "X-Payment", x402(unscored.Address)},
		{"Proven", a.DID(), "Authorization", "Payment " + encoded(`{"source":"1:%s"}`, unbound)},
		{"X-Payment", x402(good.Address), "Authorization", "Bearer something, Payment " + encoded(`{"source":"1:%s"}`, unbound)},
	} {
		assert.Equal(t, "trust_score_withheld", through(ctx, t, config, decoy...), decoy)
	}
	var many []string
	for seed := range byte(5) {
		many = append(many, "X-Payment", x402(walletOn(wallet.Base, 10+seed).Address))
	}
	for _, unreadable := range [][]string{
		many, {"X-Payment", "!"}, {"X-Payment", encoded(`{}`)}, {"X-Payment", x402("0x12")}, {"Authorization", "Payment"},
		{"X-Payment", encoded(`{"from":%q,"FROM":%q}`, good.Address, unbound)},
		{"X-Payment", encoded(`{"from":%q,"from":%q}`, unbound, good.Address)},
		{"X-Payment", encoded(`{"from":%q,"source":"1:%s:"}`, good.Address, unbound)},
		{"X-Payment", encoded(`{"from":%q,"padding":"%65536s"}`, good.Address, "")},
	} {
		assert.Equal(t, "trust_check_failed", through(ctx, t, config, unreadable...), unreadable)
	}

	config.AllowUnregistered = true
	assert.Equal(t, registry.Caller{Wallet: unbound, Score: 25}, through(ctx, t, config, "X-Payment", x402(unbound)))
	assert.Equal(t, "trust_score_withheld", through(ctx, t, config, "X-Payment", x402(unscored.Address)), "a DID does not fall back on its shadow")
	config.X402 = false
	assert.Equal(t, "trust_check_failed", through(ctx, t, config, "X-Payment", x402(good.Address)))
}

// The headers have the shapes that @x402/evm, @x402/svm and mppx send.
func TestRequireScoreReadsWhatRealClientsSend(t *testing.T) {
	// A throwaway key's transfer. Its first signer is the facilitator, and its second the payer.
	const solanaPayer = "6RXZNaL28ckRN1SQVdCxZDCDymPy3MzJXSnMDfxGr6eY"
	const transfer = "AgAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAABmhAHY7aPbG6QznV/70X4jBHnhEc1Ym70KCYs9EyJzRsMZCpcSpdaHvfQzfaVzlHSP4aF7I6I1rFdoTRmcEwQJgAIBBAiM5UWsqJ+jii2cFR+dfqXYOu8+3d1PTOnXuA4JVcBZ8VCS7R5yDP/+5knwtcV46ESRyrjRA+whzF03rvSE3OqtN4qJfbeg6hV6tQ77x8QkUp/AqfXvh7AsbmCGQYU8Haf8m/vjPvP93cTwKul0m/MoI+w8crhXs2crrz6GtoiAjztELLORIVfxOpM9ATQoLQMrX/7NAaLb8bd5BgjfAC6nAwZGb+UhFzL/7K26csOb57yM5bvF9xJrLEObOkAAAAAFSlNamSkhBk0k6HFg2jh8fDW13bySu4HkH6hAQQVEjQbd9uHXZaGT2cvhRs7reawctIXtX1s3kTqM9YV+/wCpUJLtHnIM//7mSfC1xXjoRJHKuNED7CHMXTeu9ITc6q0EBQAFAiBOAAAFAAkDAQAAAAAAAAAHBAIEAwEKDBAnAAAAAAAABgYAIDYzZTZjMDE4ZjYzMGIyNjQyNjZiNGNhYjJjOWNiYWE2AA=="
	w, ctx, payer := newWorld(t), t.Context(), walletOn(wallet.Base, 1).Address
	config := registry.GateConfig{Client: w.anyone, MinScore: 20, AllowUnregistered: true, X402: true, MPP: true}
	config.Unidentified = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusPaymentRequired) })
	onSolana := func(transaction string) string {
		return encoded(`{"x402Version":2,"accepted":{"network":"solana:EtWTRABZaYq6iMfeYKouRu166VU2xqa1"},"payload":{"transaction":%q}}`, transaction)
	}
	for _, c := range []struct{ payer, header, value string }{
		{solanaPayer, "Payment-Signature", onSolana(transfer)},
		{solanaPayer, "X-Payment", encoded(`{"x402Version":1,"network":"solana-devnet","payload":{"transaction":%q}}`, transfer)},
		{solanaPayer, "Authorization", "Payment " + encoded(`{"challenge":{"method":"solana"},"payload":{"transaction":%q}}`, transfer)},
		{payer, "Payment-Signature", encoded(`{"accepted":{"scheme":"batch-settlement"},"payload":{"channelConfig":{"payer":%q}}}`, payer)},
		{payer, "Payment-Signature", encoded(`{"payload":{"authorization":{"from":%q}},"extensions":{"bazaar":"%30000s"}}`, payer, "")},
		{payer, "Payment-Authorization", "Payment " + encoded(`{"challenge":{},"source":"did:pkh:eip155:42431:%s"}`, payer)},
	} {
		assert.Equal(t, registry.Caller{Wallet: c.payer, Score: 25}, through(ctx, t, config, c.header, c.value))
	}
	assert.Equal(t, "trust_check_failed", through(ctx, t, config, "Payment-Signature", onSolana(transfer[:400])))

	card := "Payment " + encoded(`{"challenge":{"method":"stripe"},"payload":{"spt":"spt_1"}}`)
	for _, header := range [][]string{
		{"Authorization", card},
		{"Authorization", "Payment " + encoded(`{"source":"did:web:buyer.example"}`)},
		{"Payment-Signature", encoded(`{"accepted":{"network":"stellar:pubnet"},"payload":{"transaction":"AAAA"}}`)},
		{"Authorization", card, "X-Payment", x402(payer)}, // the wallet may be a decoy
	} {
		assert.Equal(t, http.StatusPaymentRequired, through(ctx, t, config, header...), header)
	}
	a, _ := w.scored()
	assert.Equal(t, registry.Caller{DID: a.DID(), Score: 63.5}, through(ctx, t, config, "Proven", a.DID(), "Authorization", card))
}

func TestRequireScoreInAnOutage(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	answering := func(status int) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) }
	}
	gate := func(server *httptest.Server, open bool) registry.GateConfig {
		t.Cleanup(server.Close)
		return registry.GateConfig{Client: w.client(registry.ClientConfig{URL: server.URL}), MinScore: 50, FailOpen: open}
	}
	for _, outage := range []http.HandlerFunc{answering(http.StatusBadGateway), func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }} {
		assert.Equal(t, "trust_api_unavailable", through(ctx, t, gate(httptest.NewServer(outage), false), "Proven", nobody))
		assert.Equal(t, registry.Caller{DID: nobody, FailOpen: true}, through(ctx, t, gate(httptest.NewServer(outage), true), "Proven", nobody))
	}
	slow := gate(httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })), true)
	slow.Timeout = 20 * time.Millisecond
	assert.Equal(t, registry.Caller{DID: nobody, FailOpen: true}, through(ctx, t, slow, "Proven", nobody))

	// What a caller or a man in the middle can bring about is no outage.
	hungUp, cancel := context.WithCancel(ctx)
	cancel()
	assert.Equal(t, "trust_check_failed", through(hungUp, t, slow, "Proven", nobody))
	for _, server := range []*httptest.Server{httptest.NewServer(answering(http.StatusTooManyRequests)), httptest.NewTLSServer(answering(http.StatusBadGateway))} {
		assert.Equal(t, "trust_check_failed", through(ctx, t, gate(server, true), "Proven", nobody))
	}
}

func TestGateConfig(t *testing.T) {
	c := must(registry.NewClient(registry.ClientConfig{URL: "http://127.0.0.1"}))(t)
	for cause, config := range map[string]registry.GateConfig{
		"Client":    {MinScore: 50, X402: true},
		"above 0":   {Client: c, X402: true},
		"MinScore":  {Client: c, X402: true, MinScore: math.NaN()},
		"ProvenDID": {Client: c, MinScore: 50},
		"Timeout":   {Client: c, MinScore: 50, MPP: true, Timeout: -1},
	} {
		assert.ErrorContains(t, errorOf(registry.RequireScore(config)), cause)
	}
}

func FuzzPaymentHeader(f *testing.F) {
	f.Add([]byte(`{"source":"8453:` + walletOn(wallet.Base, 1).Address + `","payload":{"authorization":{"from":"x"}}}`))
	w := newWorld(f)
	config := registry.GateConfig{Client: w.Client(), MinScore: 1, X402: true, MPP: true, FailOpen: true, Timeout: time.Minute}
	f.Fuzz(func(t *testing.T, payment []byte) {
		header := base64.StdEncoding.EncodeToString(payment)
		assert.IsType(t, "a refusal", through(t.Context(), t, config, "X-Payment", header, "Authorization", string(payment)))
	})
}
