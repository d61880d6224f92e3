package main

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testchain"
	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/fee"
	"github.com/molt-go/molt/registry/ledger"
)

const someWallet = "0x000000000000000000000000000000000000cafe"

func newWalletFile(t *testing.T) (path, address string) {
	path = filepath.Join(t.TempDir(), "wallet.key")
	address = moltOK(t, "wallet", "new", path)
	require.Equal(t, address, moltOK(t, "wallet", "address", path))
	return path, strings.TrimSpace(address)
}

func TestRegistryChainFlagsWrongUsage(t *testing.T) {
	t.Setenv("MOLT_EVM_URL", "")
	key, _ := newWalletFile(t)
	dir := filepath.Join(t.TempDir(), "registry")
	expand := strings.NewReplacer("NODE", "--evm-url http://127.0.0.1:1 --evm-chain-id 8453", "KEY", "--evm-key-file "+key,
		"FEES", "--fee-pay-to "+someWallet+" --facilitator http://127.0.0.1:1", "WALLET", someWallet)
	for flags, want := range map[string]string{
		"KEY --evm-url http://127.0.0.1:1":   "needs --evm-chain-id",
		"KEY --evm-chain-id 1":               "needs a node",
		"NODE KEY --evm-sender WALLET":       "not the signer's wallet",
		"NODE KEY --evm-finality soon":       "safe, finalized",
		"NODE KEY --evm-max-fee 0":           "--evm-max-fee",
		"NODE KEY --evm-max-fee NaN":         "--evm-max-fee",
		"NODE KEY --stake-contract=":         "is empty",
		"NODE KEY --stake-contract it":       "--stake-contract",
		"NODE --stake-contract WALLET":       "needs --evm-key-file or --evm-sender",
		"NODE --fee /identity/register=1":    "needs --fee-pay-to",
		"NODE FEES":                          "needs --fee",
		"NODE FEES --fee 1":                  "PATH=USDC",
		"NODE FEES --fee /identity/revoke=1": "can have no price",
		"NODE FEES --fee /skill/endorse=0,5": "an amount is",
		"NODE --transfers-to me":             "--transfers-to",
		"--transfers-to WALLET":              "needs --evm-chain-id",
		"NODE --contract-wallets ethereum":   "8453 is not ethereum",
		"NODE --contract-wallets solana":     "base or ethereum",
		"--evm-former-sender me":             "--evm-former-sender",
	} {
		got := molt(t, append([]string{"registry", "serve", "--dir", dir, "--listen", "127.0.0.1:0"}, strings.Fields(expand.Replace(flags))...)...)
		assert.Equal(t, 2, got.status, flags)
		assert.Contains(t, got.stderr, want)
		assert.NoDirExists(t, dir, flags)
	}
}

func TestAWalletKeyInTheWrongPlaceIsNotPrinted(t *testing.T) {
	secret := "0x" + strings.Repeat("5e", 32)
	for _, flag := range []string{"--evm-key-file", "--evm-sender", "--evm-chain-id", "--evm-key", "--evm-url", "--stake-contract", "--"} {
		got := molt(t, "registry", "serve", "--dir", t.TempDir(), "--evm-url", "http://127.0.0.1:1", "--evm-chain-id", "1", flag, secret)
		assert.NotZero(t, got.status, flag)
		assert.NotContains(t, got.stderr, "5e5e5e", flag)
	}
}

func TestTheFacilitatorGetsItsToken(t *testing.T) {
	chain := testchain.Start(t)
	t.Setenv("MOLT_FACILITATOR_TOKEN", "a token")
	facilitator := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"isValid":false,"invalidReason":%q}`, r.Header.Get("Authorization"))
	}))
	defer facilitator.Close()
	key, err := ledger.GenerateKey()
	require.NoError(t, err)
	transport, err := fee.NewTransport(fee.TransportConfig{Signer: key, ChainID: testchain.ID, Token: chain.Token, Limit: "1"})
	require.NoError(t, err)
	withRegistry(t, t.TempDir(), []string{
		"--evm-url", chain.URL, "--evm-chain-id", "31337", "--usdc", chain.Token,
		"--fee", "/identity/register=1", "--fee-pay-to", someWallet, "--facilitator", facilitator.URL,
	}, func(url string) {
		client, err := registry.NewClient(registry.ClientConfig{URL: url, HTTPClient: &http.Client{Transport: transport}})
		require.NoError(t, err)
		agent, err := did.GenerateSigner()
		require.NoError(t, err)
		_, err = client.Register(t.Context(), agent, registry.Registration{})
		assert.ErrorContains(t, err, "Bearer a token")
	})
}

func TestAnchorVerifyOfAFile(t *testing.T) {
	chain := testchain.Start(t)
	key, err := ledger.GenerateKey()
	require.NoError(t, err)
	chain.Fund(key.Address(), 0)
	evm, err := ledger.NewEVM(ledger.EVMConfig{URL: chain.URL, Signer: key, ChainID: testchain.ID, PollInterval: time.Millisecond})
	require.NoError(t, err)
	hash, err := anchor.HashJSON([]byte(`{"a":1,"b":2}`))
	require.NoError(t, err)
	receipt, err := evm.Publish(t.Context(), []byte("MolTrust/Violation/1 SHA256:"+hash.String()))
	require.NoError(t, err)
	gateway := chain.Gateway()
	t.Setenv("MOLT_EVM_URL", gateway.URL)
	verify := func(record string, flags ...string) outcome {
		args := []string{"anchor", "verify", tempFile(t, "record.json", record), "--evm-chain-id", "31337", "--tx", receipt.TxHash, "--sender", key.Address()}
		return molt(t, append(args, flags...)...)
	}
	const saved = "\ufeff{\r\n  \"b\": 2,\r\n  \"a\": 1\r\n}\r\n"
	assert.JSONEq(t, fmt.Sprintf(`{"event":"Violation","hash":"%s","chain":"eip155:31337","block":%d,"txHash":%q}`, hash, receipt.Block, receipt.TxHash),
		verify(saved, "--json").stdout)
	refusals := map[string]outcome{
		"anchors Violation":  verify(`{"a":1,"b":3}`),
		"operator's wallet":  verify(saved, "--sender", someWallet),
		"not final":          verify(saved, "--evm-finality", "2"),
		"31337, not 8453":    verify(saved, "--evm-chain-id", "8453"),
		"not Registration/1": verify(saved, "--event", "Registration"),
	}
	gateway.Set(testchain.Pruned)
	refusals["give --block"] = verify(saved)
	assert.Zero(t, verify(saved, "--block", fmt.Sprint(receipt.Block)).status)
	for cause, got := range refusals {
		assert.Equal(t, outcome{1, "", got.stderr}, got)
		assert.Contains(t, got.stderr, cause)
	}
}

func TestAnchorVerifyAgainstTheLog(t *testing.T) {
	dir := t.TempDir()
	withRegistry(t, dir, []string{"--interval", "10ms"}, func(url string) {
		client, err := registry.NewClient(registry.ClientConfig{URL: url})
		require.NoError(t, err)
		agent, err := did.GenerateSigner()
		require.NoError(t, err)
		_, err = client.Register(t.Context(), agent, registry.Registration{})
		require.NoError(t, err)
		verify := func(id string) outcome {
			return molt(t, "anchor", "verify", id, "--registry-url", url, "--log", filepath.Join(dir, "anchors.log"))
		}
		require.Eventually(t, func() bool { return verify(agent.DID()).status == 0 }, time.Minute, 10*time.Millisecond)
		assert.Contains(t, verify(agent.DID()).stdout, ledger.NoChain)
		assert.Contains(t, verify("did:example:nobody").stderr, "not_found")
	})
}

func TestStakeVerbs(t *testing.T) {
	chain := testchain.Start(t)
	key, address := newWalletFile(t)
	chain.Fund(address, 3_000_000)
	t.Setenv("MOLT_EVM_URL", chain.URL)
	send := func(args ...string) string {
		return strings.TrimSpace(moltOK(t, append(args, "--evm-key-file", key, "--evm-chain-id", "31337")...))
	}
	contract := send("stake", "deploy", "--token", chain.Token, "--minimum", "2.5", "--exit-days", "1")
	reference := send("stake", "deposit", "did:example:agent", "2.5", "--contract", contract)
	assert.Equal(t, "2.5 USDC held\n", moltOK(t, "stake", "show", reference, "--contract", contract))
	assert.Contains(t, send("stake", "exit", "did:example:agent", "--contract", contract), "can be withdrawn from")
	chain.Ask(nil, "evm_mine", time.Now().Add(25*time.Hour).Unix())
	assert.Equal(t, "2.5 USDC withdrawn", send("stake", "exit", "did:example:agent", "--contract", contract))

	before, err := os.ReadFile(key)
	require.NoError(t, err)
	assert.Equal(t, 1, molt(t, "wallet", "new", key).status)
	after, err := os.ReadFile(key)
	require.NoError(t, err)
	assert.Equal(t, before, after)
}

func TestNothingIsStakedThatTheRegistryWouldRefuse(t *testing.T) {
	chain, ctx := testchain.Start(t), t.Context()
	t.Setenv("MOLT_EVM_URL", chain.URL)
	funded := func() (flags []string, address string) {
		key, address := newWalletFile(t)
		chain.Fund(address, 10_000_000)
		return []string{"--evm-key-file", key, "--evm-chain-id", "31337"}, address
	}
	operator, _ := funded()
	first, _ := funded()
	second, secondAddress := funded()
	contract := strings.TrimSpace(moltOK(t, append([]string{"stake", "deploy", "--token", chain.Token}, operator...)...))

	withRegistry(t, t.TempDir(), append(operator, "--stake-contract", contract, "--evm-finality", "1"), func(url string) {
		anyone, err := registry.NewClient(registry.ClientConfig{URL: url})
		require.NoError(t, err)
		register := func() (string, *registry.Client) {
			signer, err := did.GenerateSigner()
			require.NoError(t, err)
			apiKey, err := anyone.Register(ctx, signer, registry.Registration{})
			require.NoError(t, err)
			return signer.DID(), anyone.WithAPIKey(apiKey)
		}
		deposit := func(agent string, wallet []string) []string {
			return append([]string{"stake", "deposit", agent, "10", "--contract", contract, "--registry-url", url}, wallet...)
		}

		staked, client := register()
		reference := moltOK(t, deposit(tempFile(t, "agent.did", staked), first)...)
		_, err = client.AddStake(ctx, staked, strings.TrimSpace(reference))
		require.NoError(t, err)
		gone, client := register()
		require.NoError(t, client.Deactivate(ctx, gone, ""))

		assertRefused(t, "only one stake", deposit(staked, second)...)
		assertRefused(t, "is deactivated", deposit(gone, second)...)
		assertRefused(t, "not_found", deposit("did:moltrust:0123456789abcdef", second)...)
		assert.EqualValues(t, 10_000_000, chain.Balance(secondAddress))
	})
}
