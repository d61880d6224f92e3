package registry_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testchain"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/fee"
	"github.com/molt-go/molt/registry/internal/eth"
	protocol "github.com/molt-go/molt/registry/internal/x402"
	"github.com/molt-go/molt/registry/ledger"
	"github.com/molt-go/molt/registry/wallet"
)

const (
	till  = "0x000000000000000000000000000000000000cafe"
	relay = "0x000000000000000000000000000000000000beef"
)

// A market is a registry at which every write that can cost a fee costs 1 USDC.
type market struct {
	*world
	chain *chain
	// fault, if set, answers for the facilitator. It calls do for the real work and answer.
	fault atomic.Pointer[func(route string, do func() string) (int, string)]
	// header is the last payment that a client sent.
	header atomic.Value
	mu     sync.Mutex
}

func newMarket(t *testing.T) *market {
	m := &market{chain: newChain(t)}
	facilitator := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var body struct{ PaymentPayload protocol.Payment }
		assert.NoError(t, json.NewDecoder(r.Body).Decode(&body))
		route := strings.TrimPrefix(r.URL.Path, "/secret-token/")
		do := func() string { return m.facilitate(route, body.PaymentPayload) }
		if fault := m.fault.Load(); fault != nil {
			status, answer := (*fault)(route, do)
			w.WriteHeader(status)
			_, _ = io.WriteString(w, answer)
			return
		}
		_, _ = io.WriteString(w, do())
	}))
	t.Cleanup(facilitator.Close)
	config := fee.Config{Prices: map[string]string{}, PayTo: till, Facilitator: facilitator.URL + "/secret-token", Chain: m.chain.evm, Token: m.chain.Token}
	for _, path := range fee.Routes() {
		config.Prices[path] = "1"
	}
	m.world = newWorld(t, func(c *registry.Config) { c.Fees = must(fee.New(config))(t) })
	m.wait(time.Since(m.now()))
	return m
}

// facilitate leaves every check to the token.
func (m *market) facilitate(route string, p protocol.Payment) string {
	m.mu.Lock()
	defer m.mu.Unlock()
	if route == "verify" {
		var snapshot string
		m.chain.Ask(&snapshot, "evm_snapshot")
		defer m.chain.Ask(nil, "evm_revert", snapshot)
	}
	if err := m.transfer(p.Payload); err != nil {
		return fmt.Sprintf(`{"isValid":false,"invalidReason":%q,"success":false,"errorReason":%[1]q}`, err)
	}
	var block struct{ Transactions []string }
	m.chain.Ask(&block, "eth_getBlockByNumber", "latest", false)
	return fmt.Sprintf(`{"isValid":true,"success":true,"network":%q,"transaction":%q}`, p.Accepted.Network, block.Transactions[0])
}

func (m *market) transfer(p protocol.Payload) error {
	a := p.Authorization
	return m.chain.Try(relay, m.chain.Token, "transferWithAuthorization(address,address,uint256,uint256,uint256,bytes32,uint8,bytes32,bytes32)",
		a.From.String(), a.To.String(), uint64(a.Value), uint64(a.ValidAfter), uint64(a.ValidBefore), a.Nonce.String(),
		p.Signature[64], p.Signature[:32].String(), p.Signature[32:64].String())
}

// failing makes the facilitator's /settle give this answer, after doing its work or not.
func (m *market) failing(works bool, status int, answer string) {
	fault := func(route string, do func() string) (int, string) {
		if route == "verify" {
			return http.StatusOK, do()
		}
		if works {
			do()
			m.chain.gateway.Set(func(testchain.Call) string { return testchain.Down })
		}
		return status, answer
	}
	m.fault.Store(&fault)
}

func (m *market) mend() {
	m.fault.Store(nil)
	m.chain.gateway.Set(nil)
}

func (m *market) payer(key ledger.Signer, limit string) *registry.Client {
	base := roundTripper(func(r *http.Request) (*http.Response, error) {
		if header := r.Header.Get(protocol.SignatureHeader); header != "" {
			m.header.Store(header)
		}
		return http.DefaultTransport.RoundTrip(r)
	})
	transport := must(fee.NewTransport(fee.TransportConfig{Signer: key, ChainID: testchain.ID, Token: m.chain.Token, Limit: limit, Base: base}))(m)
	return m.client(registry.ClientConfig{CacheTTL: -1, HTTPClient: &http.Client{Transport: transport}})
}

func (m *market) enrol(c *registry.Client) error {
	return errorOf(c.Register(m.Context(), newSigner(m), registry.Registration{}))
}

func (m *market) taken() uint64 { return m.chain.Balance(till) / usdc }

func (m *market) lastPayment() (p protocol.Payment) {
	require.NoError(m, protocol.Decode(m.header.Load().(string), &p))
	return p
}

// resend posts a body with a payment that was seen before.
func (m *market) resend(path, body, payment string, header ...string) int {
	_, status, _ := m.raw(http.MethodPost, path, strings.NewReader(body), append(header, protocol.SignatureHeader, payment)...)
	return status
}

func TestEachChosenWriteCostsOneFee(t *testing.T) {
	m, ctx := newMarket(t), t.Context()
	paying := m.payer(m.chain.key(100*usdc), "1")
	signer, peer, own := newSigner(t), newSigner(t), walletOn(wallet.Base, 1)
	must(m.operator.Register(ctx, peer, registry.Registration{}))(t)
	third := newSigner(t)
	must(m.Client().Register(ctx, third, registry.Registration{}))(t)
	require.NoError(t, m.operator.SubmitProof(ctx, m.proof(peer, third, true)))
	assert.Zero(t, m.taken(), "the operator pays nothing")

	var key string
	writes := map[string]func(*registry.Client) error{
		"/identity/register": func(c *registry.Client) (err error) {
			key, err = c.Register(ctx, signer, registry.Registration{})
			return err
		},
		"/identity/bind": func(c *registry.Client) error { return c.WithAPIKey(key).BindWallet(ctx, signer.DID(), own) },
		"/identity/bridge": func(c *registry.Client) error {
			return c.WithAPIKey(key).AddBridge(ctx, signer.DID(), "did:example:a", own)
		},
		"/identity/bridge-simple": func(c *registry.Client) error {
			return c.WithAPIKey(key).Call(ctx, http.MethodPost, "/identity/bridge-simple", object{"moltrust_did": signer.DID(), "external_did": "did:example:b"}, nil)
		},
		"/identity/import-score": func(c *registry.Client) error {
			return c.WithAPIKey(key).ImportScore(ctx, signer.DID(), "did:example:a", "other", 0.5, own)
		},
		"/skill/endorse":     func(c *registry.Client) error { return c.SubmitEndorsement(ctx, m.endorsement(signer, peer.DID())) },
		"/interaction/proof": func(c *registry.Client) error { return c.SubmitProof(ctx, m.proof(signer, peer, true)) },
		"/revocations/reserve": func(c *registry.Client) error {
			return c.WithAPIKey(key).Call(ctx, http.MethodPost, "/revocations/reserve", object{"type": "aae"}, nil)
		},
	}
	for i, path := range fee.Routes() {
		refused(t, writes[path](m.anyone), "402 payment_required: costs 1 USDC")
		require.NoError(t, writes[path](paying), path)
		assert.EqualValues(t, i+1, m.taken(), path)
	}
	assert.Equal(t, http.StatusConflict, m.resend("/revocations/reserve", `{"type":"aae"}`, m.header.Load().(string), "X-API-Key", key))

	refused(t, errorOf(paying.Register(ctx, signer, registry.Registration{})), "409 duplicate")
	refused(t, paying.Call(ctx, http.MethodPost, "/skill/endorse", object{}, nil), "400 malformed")
	refused(t, m.enrol(m.payer(m.chain.key(100*usdc), "0.99")), "402 payment_required: needs one x402 payment")
	refused(t, m.enrol(m.payer(m.chain.key(usdc/2), "1")), "402 payment_required: the facilitator refused")
	require.NoError(t, m.anyone.WithAPIKey(key).Deactivate(ctx, signer.DID(), "leaving is free"))
	assert.EqualValues(t, len(writes), m.taken(), "a refusal costs nothing")
}

func TestOnePaymentBuysOneOfManyWrites(t *testing.T) {
	m := newMarket(t)
	m.failing(false, http.StatusServiceUnavailable, "")
	key := must(m.operator.Register(t.Context(), newSigner(t), registry.Registration{}))(t)
	err := m.payer(m.chain.key(100*usdc), "1").WithAPIKey(key).Call(t.Context(), http.MethodPost, "/revocations/reserve", json.RawMessage(`{"type":"aae"}`), nil)
	require.ErrorIs(t, err, registry.ErrUnavailable)
	m.mend()

	var wg sync.WaitGroup
	var done atomic.Int32
	for _, replica := range []*world{m.world, m.replica()} {
		for range 4 {
			wg.Go(func() {
				_, status, _ := replica.raw(http.MethodPost, "/revocations/reserve", strings.NewReader(`{"type":"aae"}`),
					"X-API-Key", key, protocol.SignatureHeader, m.header.Load().(string))
				if status == http.StatusOK {
					done.Add(1)
				}
			})
		}
	}
	wg.Wait()
	assert.EqualValues(t, 1, done.Load())
	assert.EqualValues(t, 1, m.taken())
}

func TestAPaymentWhoseAnswerWasLostIsCredit(t *testing.T) {
	m := newMarket(t)
	for i, funds := range []uint64{100 * usdc, usdc} { // the second payer has nothing left to offer
		payer := m.chain.key(funds)
		m.failing(true, http.StatusBadGateway, "")
		require.ErrorIs(t, m.enrol(m.payer(payer, "1")), registry.ErrUnavailable)
		require.EqualValues(t, i+1, m.taken())
		m.mend()
		m.world = m.replica()

		// The payment is on the chain for all to copy, and anyone can write down its payer.
		thief := fmt.Sprintf(`{"public_key":%q}`, publicKey(newSigner(t)))
		forged := m.lastPayment()
		assert.Equal(t, http.StatusPaymentRequired, m.resend("/identity/register", thief, protocol.Encode(forged)))
		forged.Payload.Authorization.Nonce = eth.Word{1}
		assert.Equal(t, http.StatusPaymentRequired, m.resend("/identity/register", thief, protocol.Encode(forged)))

		require.NoError(t, m.enrol(m.payer(payer, "1")))
		assert.Equal(t, http.StatusConflict, m.resend("/identity/register", thief, m.header.Load().(string)))
		assert.EqualValues(t, i+1, m.taken())
	}
}

// A sender takes "duplicate" to mean that its write is stored.
func TestASpentPaymentDoesNotMakeAWriteADuplicate(t *testing.T) {
	m := newMarket(t)
	paying := m.payer(m.chain.key(100*usdc), "1")
	body := fmt.Sprintf(`{"public_key":%q}`, publicKey(newSigner(t)))
	m.failing(true, http.StatusBadGateway, "")
	require.ErrorIs(t, paying.Call(t.Context(), http.MethodPost, "/identity/register", json.RawMessage(body), nil), registry.ErrUnavailable)
	first := m.header.Load().(string)
	m.mend()
	require.NoError(t, m.enrol(paying), "this write uses the first payment as credit")

	resending := roundTripper(func(r *http.Request) (*http.Response, error) {
		r.Header.Set(protocol.SignatureHeader, first)
		return http.DefaultTransport.RoundTrip(r)
	})
	client := m.client(registry.ClientConfig{HTTPClient: &http.Client{Transport: resending}})
	refused(t, client.Call(t.Context(), http.MethodPost, "/identity/register", json.RawMessage(body), nil), "409 conflict: already paid")
}

func TestRedirectsDoNotMultiplyAPayment(t *testing.T) {
	var payments atomic.Int32
	terms := protocol.Terms{Scheme: protocol.Scheme, Network: eth.Name(testchain.ID), Asset: relay, Amount: "1000000", PayTo: till}
	greedy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get(protocol.SignatureHeader) != "" {
			payments.Add(1)
			http.Redirect(w, r, "/again", http.StatusTemporaryRedirect)
			return
		}
		w.Header().Set(protocol.RequiredHeader, protocol.Encode(protocol.Challenge{Version: protocol.Version, Accepts: []protocol.Terms{terms}}))
		w.WriteHeader(http.StatusPaymentRequired)
	}))
	defer greedy.Close()
	transport := must(fee.NewTransport(fee.TransportConfig{Signer: must(ledger.GenerateKey())(t), ChainID: testchain.ID, Token: relay, Limit: "1"}))(t)
	request := must(http.NewRequestWithContext(t.Context(), http.MethodPost, greedy.URL, nil))(t)
	response, err := (&http.Client{Transport: transport}).Do(request)
	assert.EqualValues(t, 1, payments.Load())
	require.NoError(t, err)
	defer response.Body.Close()
	assert.Equal(t, http.StatusPaymentRequired, response.StatusCode)
}

func TestAFacilitatorThatFailsLosesNothing(t *testing.T) {
	m := newMarket(t)
	paying := m.payer(m.chain.key(100*usdc), "1")
	require.NoError(t, m.enrol(paying))
	hash := `"transaction":"` + eth.Word{1}.String() + `"`
	for answer, status := range map[string]int{
		"":       http.StatusTooManyRequests,
		"<html>": http.StatusOK,
		"{}":     http.StatusOK,
		`{"success":true,"network":"eip155:1",` + hash + `}`:                http.StatusOK,
		`{"success":true,"network":"eip155:31337","transaction":""}`:        http.StatusOK,
		`{"success":true,"network":"eip155:31337",` + hash + `}`:            http.StatusBadRequest,
		`{"success":false,"errorReason":"settlement_pending",` + hash + `}`: http.StatusOK,
	} {
		m.failing(false, status, answer)
		assert.ErrorIs(t, m.enrol(paying), registry.ErrUnavailable, answer)
	}
	m.failing(false, http.StatusBadRequest, `{"success":false,"errorReason":"no_gas"}`)
	refused(t, m.enrol(paying), "402 payment_required: no_gas")
	m.mend()
	require.NoError(t, m.enrol(paying))
	assert.EqualValues(t, 2, m.taken(), "of all those authorizations, one was settled")

	// It settles, and says that it has not.
	fault := func(route string, do func() string) (int, string) {
		if answer := do(); route == "verify" {
			return http.StatusOK, answer
		}
		return http.StatusOK, `{"success":false}`
	}
	m.fault.Store(&fault)
	require.NoError(t, m.enrol(paying))
	assert.EqualValues(t, 3, m.taken())
}

func TestANonceThatWasSpentElsewherePaysForNothing(t *testing.T) {
	m := newMarket(t)
	payer := m.chain.key(100 * usdc)
	m.failing(false, http.StatusBadGateway, "")
	require.ErrorIs(t, m.enrol(m.payer(payer, "1")), registry.ErrUnavailable)
	m.mend()

	other := m.lastPayment()
	other.Payload.Authorization.Value = 1
	digest := other.Payload.Authorization.Digest(testchain.ID, must(eth.ParseAddress(m.chain.Token))(t), other.Accepted.Extra)
	signature := must(eth.Sign(t.Context(), payer, digest))(t)
	other.Payload.Signature = signature[:]
	require.NoError(t, m.transfer(other.Payload))

	require.NoError(t, m.enrol(m.payer(payer, "1")))
	assert.Equal(t, usdc+1, m.chain.Balance(till))
}

func TestFeeAndTransferConfig(t *testing.T) {
	const node = "http://127.0.0.1"
	base := must(ledger.NewEVM(ledger.EVMConfig{URL: node, ChainID: 8453}))(t)
	unknown := must(ledger.NewEVM(ledger.EVMConfig{URL: node, ChainID: 5}))(t)
	for cause, change := range map[string]func(*fee.Config){
		"need a chain":      func(c *fee.Config) { c.Chain = nil },
		"http://":           func(c *fee.Config) { c.Facilitator = "x" },
		"wallet to pay to":  func(c *fee.Config) { c.PayTo = "" },
		"is not known":      func(c *fee.Config) { c.Chain = unknown },
		"no write":          func(c *fee.Config) { c.Prices = nil },
		"can have no price": func(c *fee.Config) { c.Prices["/identity/revoke"] = "1" },
		"above zero":        func(c *fee.Config) { c.Prices["/skill/endorse"] = "0" },
	} {
		config := fee.Config{Prices: map[string]string{"/identity/register": "5.00"}, PayTo: till, Facilitator: node, Chain: base}
		must(fee.New(config))(t)
		change(&config)
		assert.ErrorContains(t, errorOf(fee.New(config)), cause)
	}
	for cause, config := range map[string]registry.Config{
		"fee.New":          {Fees: new(fee.Schedule)},
		"a former sender":  {FormerSenders: []string{"me"}},
		"ethereum or base": {ContractWallets: map[wallet.Chain]wallet.Contracts{wallet.Solana: base}},
		"need a chain":     {Transfers: &registry.TransferConfig{Recipients: []string{till}}},
		"1 to 100":         {Transfers: &registry.TransferConfig{Chain: base}},
		"a recipient":      {Transfers: &registry.TransferConfig{Chain: base, Recipients: []string{"me"}}},
	} {
		config.DB, config.Signer, config.URL = newDB(t), newSigner(t), node
		assert.ErrorContains(t, errorOf(registry.New(t.Context(), config)), cause)
	}
}
