package e2e

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/e2e/internal/testbin"
	"github.com/molt-go/molt/e2e/internal/testdb"
	"github.com/molt-go/molt/e2e/internal/testnpm"
	tr "github.com/molt-go/molt/e2e/internal/testregistry"
	"github.com/molt-go/molt/internal/testchain"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/fee"
	"github.com/molt-go/molt/registry/ledger"
)

const (
	oneUSDC       = uint64(1_000_000)
	feeWallet     = "0x000000000000000000000000000000000000cafe"
	stakeTreasury = "0x000000000000000000000000000000000000beef"
)

// A deployment is the command with everything switched on that needs a chain.
type deployment struct {
	t       *testing.T
	chain   *testchain.Chain
	gateway *testchain.Gateway

	dir, contract string
	flags         []string
	operator      keyFile

	server atomic.Pointer[testbin.Server]
	client *registry.Client
	output strings.Builder
	// killOnSettle has the server killed once the facilitator has settled, and before it hears so.
	killOnSettle atomic.Bool
}

type keyFile struct{ path, address string }

func (d *deployment) newWallet(units uint64) keyFile {
	path := filepath.Join(d.t.TempDir(), "wallet.key")
	address := strings.TrimSpace(testbin.Run(d.t, "wallet", "new", path))
	d.chain.Fund(address, units)
	return keyFile{path, address}
}

// molt runs a verb against the node, and returns what it printed.
func (d *deployment) molt(args ...string) string {
	return strings.TrimSpace(testbin.Run(d.t, append(args, "--evm-url", d.chain.URL, "--evm-chain-id", "31337")...))
}

func deploy(t *testing.T, database string) *deployment {
	d := &deployment{t: t, chain: testchain.Start(t), dir: t.TempDir()}
	d.gateway = d.chain.Gateway()
	d.operator = d.newWallet(0)
	d.contract = d.molt("stake", "deploy", "--evm-key-file", d.operator.path, "--token", d.chain.Token, "--treasury", stakeTreasury)

	proxy := httputil.NewSingleHostReverseProxy(tr.Must(url.Parse(testnpm.Serve(t, "x402/facilitator.mjs", d.chain.URL, d.newWallet(0).path)))(t))
	proxy.ModifyResponse = func(response *http.Response) error {
		if response.Request.URL.Path == "/settle" && d.killOnSettle.Swap(false) {
			d.server.Load().Kill()
		}
		return nil
	}
	facilitator := httptest.NewServer(proxy)
	t.Cleanup(facilitator.Close)

	d.flags = []string{
		"--db", database, "--evm-url", d.gateway.URL, "--evm-chain-id", "31337", "--evm-key-file", d.operator.path, "--evm-finality", "3",
		"--stake-contract", d.contract, "--usdc", d.chain.Token, "--transfers-to", feeWallet, "--transfers-from-block", "1", "--contract-wallets", "base",
		"--fee", "/identity/register=0.50", "--fee-pay-to", feeWallet, "--facilitator", facilitator.URL,
	}
	d.crash()
	return d
}

// crash kills the server with SIGKILL, if it runs, and starts it again.
func (d *deployment) crash() {
	if old := d.server.Load(); old != nil {
		old.Kill()
		d.output.WriteString(old.Output())
	}
	server, client := serveRegistry(d.t, d.dir, d.flags...)
	d.server.Store(server)
	d.client = client
}

// crashOnSending runs step, and kills the server as the node takes each of its
// next transactions. The server never hears that they were sent.
func (d *deployment) crashOnSending(transactions int, step func()) {
	stepped, killed, restarted := make(chan struct{}), make(chan struct{}), make(chan struct{}, 1)
	var left atomic.Int32
	left.Store(int32(transactions))
	d.gateway.Set(func(call testchain.Call) string {
		if call.Method != "eth_sendRawTransaction" || left.Add(-1) < 0 {
			return ""
		}
		<-stepped
		<-restarted
		call.Forward()
		d.server.Load().Kill()
		killed <- struct{}{}
		return testchain.Down
	})
	defer d.gateway.Set(nil)
	step()
	close(stepped)
	for range transactions {
		restarted <- struct{}{}
		select {
		case <-killed:
		case <-time.After(time.Minute):
			d.t.Fatalf("the server sent no transaction:\n%s", d.server.Load().Output())
		}
		d.crash()
	}
}

// until mines blocks until check passes.
func (d *deployment) until(check func() error) {
	d.t.Helper()
	deadline := time.Now().Add(time.Minute)
	for err := check(); err != nil; err = check() {
		require.True(d.t, time.Now().Before(deadline), "%v\n%s", err, d.server.Load().Output())
		d.chain.Mine(1)
		time.Sleep(50 * time.Millisecond)
	}
}

type paidAnswer struct {
	Failure string
	Status  int
	Answer  struct {
		APIKey string `json:"api_key"`
	}
	Settlement struct{ Payer string }
}

// registerWithX402 registers through the x402 project's own client.
func (d *deployment) registerWithX402(agent *did.Signer, payer keyFile) (paid paidAnswer) {
	body := fmt.Appendf(nil, `{"public_key":"%x"}`, agent.Public().(ed25519.PublicKey))
	printed := testnpm.Run(d.t, body, "x402/pay.mjs", d.server.Load().URL+"/identity/register", payer.path, d.chain.Token)
	require.NoError(d.t, json.Unmarshal(printed, &paid))
	return paid
}

// registerWithGo registers through our own paying transport.
func (d *deployment) registerWithGo(agent *did.Signer, payer keyFile) (apiKey string) {
	transport, err := fee.NewTransport(fee.TransportConfig{
		Signer: tr.Must(ledger.LoadKey(payer.path))(d.t), ChainID: testchain.ID, Token: d.chain.Token, Limit: "1",
	})
	require.NoError(d.t, err)
	client, err := registry.NewClient(registry.ClientConfig{URL: d.server.Load().URL, HTTPClient: &http.Client{Transport: transport}})
	require.NoError(d.t, err)
	apiKey, err = client.Register(d.t.Context(), agent, registry.Registration{})
	require.NoError(d.t, err)
	return apiKey
}

func (d *deployment) stake(id, apiKey string, owner keyFile) (reference string) {
	reference = d.molt("stake", "deposit", id, "10", "--contract", d.contract, "--evm-key-file", owner.path)
	d.crash()
	d.until(func() error {
		_, err := d.client.WithAPIKey(apiKey).AddStake(d.t.Context(), id, reference)
		return err
	})
	return reference
}

func (d *deployment) settled(id string) error {
	agent, err := d.client.Agent(d.t.Context(), id)
	if err == nil && !agent.Stake.Settled {
		return errors.New("the stake is not settled")
	}
	return err
}

func (d *deployment) anchored(id string) error {
	reader := tr.Must(ledger.NewEVM(ledger.EVMConfig{URL: d.chain.URL, Finality: "finalized"}))(d.t)
	_, err := d.client.VerifyAnchor(d.t.Context(), id, reader)
	return err
}

func TestFeeStakeForfeitAndAnchorOnAChain(t *testing.T) {
	testdb.Each(t, func(t *testing.T, database string) {
		d, ctx := deploy(t, database), t.Context()
		chain := d.chain
		var accounts []string
		chain.Ask(&accounts, "eth_accounts")
		require.Empty(t, accounts)
		cheat, honest := tr.Must(did.GenerateSigner())(t), tr.Must(did.GenerateSigner())(t)
		cheatsWallet, honestWallet := d.newWallet(20*oneUSDC), d.newWallet(20*oneUSDC)

		// The fee is settled, and the registry dies before it registers anyone.
		d.killOnSettle.Store(true)
		require.NotEmpty(t, d.registerWithX402(cheat, cheatsWallet).Failure)
		require.Equal(t, oneUSDC/2, chain.Balance(feeWallet))
		d.crash()
		var paid paidAnswer
		d.crashOnSending(1, func() { paid = d.registerWithX402(cheat, cheatsWallet) })
		require.Equal(t, http.StatusOK, paid.Status, paid)
		assert.Equal(t, cheatsWallet.address, paid.Settlement.Payer)
		assert.Equal(t, http.StatusConflict, d.registerWithX402(cheat, cheatsWallet).Status)
		var honestKey string
		d.crashOnSending(1, func() { honestKey = d.registerWithGo(honest, honestWallet) })

		deposit := d.stake(cheat.DID(), paid.Answer.APIKey, cheatsWallet)
		d.stake(honest.DID(), honestKey, honestWallet)
		d.until(func() error { return errors.Join(d.anchored(cheat.DID()), d.anchored(honest.DID())) })
		d.crash()

		// The forfeit and the anchor are each cut short, and then both are undone.
		reorganise := chain.Fork()
		var violation string
		d.crashOnSending(2, func() {
			claims := artifact.Violation{Agent: cheat.DID(), Type: artifact.ViolationSybil, AdjudicatorReference: "case 1"}
			violation = tr.Must(d.client.RecordViolation(ctx, claims))(t).Record.Claims().ID
		})
		require.Eventually(t, func() bool { return chain.Sent(d.operator.address) == 5 }, time.Minute, 10*time.Millisecond)
		require.Equal(t, 10*oneUSDC, chain.Balance(stakeTreasury))
		d.server.Load().Kill()
		reorganise()
		require.Zero(t, chain.Balance(stakeTreasury))
		d.crash()
		d.until(func() error { return errors.Join(d.settled(cheat.DID()), d.anchored(violation)) })

		d.crashOnSending(1, func() { require.NoError(t, d.client.WithAPIKey(honestKey).Deactivate(ctx, honest.DID(), "done")) })
		d.until(func() error { return d.settled(honest.DID()) })
		d.crash()

		for address, want := range map[string]uint64{
			feeWallet: oneUSDC, stakeTreasury: 10 * oneUSDC, d.contract: 0, cheatsWallet.address: 9_500_000, honestWallet.address: 19_500_000,
		} {
			assert.Equal(t, want, chain.Balance(address), address)
		}
		assert.EqualValues(t, 6, chain.Sent(d.operator.address), "the contract, three anchors, a forfeit and a return")
		assert.InDelta(t, 25.55, tr.Must(d.client.Wallet(ctx, cheatsWallet.address))(t).ShadowScore, 1e-9, "its one fee")

		record, hash, tx := checkAnchorByHand(t, d, violation)
		assert.Equal(t, "10 USDC forfeited, for the violation record with the hash "+hash, d.molt("stake", "show", deposit, "--contract", d.contract))
		assert.Contains(t, d.molt("anchor", "verify", violation, "--registry-url", d.server.Load().URL, "--evm-finality", "finalized"), tx)
		assert.Contains(t, d.molt("anchor", "verify", record, "--tx", tx, "--sender", d.operator.address), hash)

		secret := strings.TrimSpace(string(tr.Must(os.ReadFile(d.operator.path))(t)))
		assert.NotContains(t, d.output.String(), secret[2:])
		assert.NotContains(t, d.output.String(), "secret-token")
	})
}

// checkAnchorByHand takes the four steps of §6.3 with none of our code. It returns
// a file with the record, the record's hash and the transaction's.
func checkAnchorByHand(t *testing.T, d *deployment, id string) (path, hash, tx string) {
	get := func(route string, into any) {
		response, err := http.Get(d.server.Load().URL + route)
		require.NoError(t, err)
		defer response.Body.Close()
		require.NoError(t, json.NewDecoder(response.Body).Decode(into))
	}
	var record json.RawMessage
	get("/violation/"+id, &record)
	var anchor struct{ Receipt struct{ TxHash string } }
	get("/anchors/"+id, &anchor)
	type service struct{ Type, ServiceEndpoint string }
	var operator struct{ Service []service }
	get("/.well-known/did.json", &operator)

	hash = fmt.Sprintf("%x", sha256.Sum256(record))
	var found struct{ From, Input string }
	d.chain.Ask(&found, "eth_getTransactionByHash", anchor.Receipt.TxHash)
	assert.Equal(t, fmt.Sprintf("0x%x", "MolTrust/Violation/1 SHA256:"+hash), found.Input)
	assert.True(t, slices.ContainsFunc(operator.Service, func(s service) bool {
		return s.Type == "MolTrustAnchorWallet" && strings.EqualFold(s.ServiceEndpoint, found.From)
	}))

	path = filepath.Join(t.TempDir(), "violation.json")
	require.NoError(t, os.WriteFile(path, record, 0o600))
	return path, hash, anchor.Receipt.TxHash
}
