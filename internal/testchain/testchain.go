// Package testchain gives a test an Ethereum chain of its own, with a stand-in
// for USDC. The node is anvil, and holds no account. Begin with [Start].
package testchain

import (
	"bufio"
	"bytes"
	_ "embed" // for the contracts
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/molt-go/molt/internal/testenv"
)

// ID is the chain's id.
const ID = 31337

// bank sends whatever a test arranges. The node lets it do so without a key.
const bank = "0x00000000000000000000000000000000000ba4cc"

var (
	//go:embed TestToken.bin
	tokenCode string
	//go:embed TestWallet.bin
	walletCode string
)

// A Chain mines each transaction at once. Its "safe" block is 4 behind the
// newest, and its "finalized" block 8.
type Chain struct {
	// URL is the node's JSON-RPC address, and Token that of the stand-in for USDC.
	URL, Token string

	t testing.TB
}

// Start runs a node until the test ends.
func Start(t testing.TB) *Chain {
	t.Helper()
	node := exec.CommandContext(t.Context(), testenv.Service(t, "MOLT_TEST_ANVIL"),
		"--host", "127.0.0.1", "--port", "0", "--accounts", "0", "--slots-in-an-epoch", "4")
	output, err := node.StdoutPipe()
	if err == nil {
		err = node.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = node.Wait() })

	c := &Chain{t: t}
	for lines := bufio.NewScanner(output); c.URL == "" && lines.Scan(); {
		if address, ok := strings.CutPrefix(lines.Text(), "Listening on "); ok {
			c.URL = "http://" + address
		}
	}
	if c.URL == "" {
		t.Fatal("anvil did not start")
	}
	go func() { _, _ = io.Copy(io.Discard, output) }()
	c.Token = c.deploy(tokenCode)
	return c
}

// Ask calls the node, and decodes its answer into result unless that is nil.
func (c *Chain) Ask(result any, method string, params ...any) {
	c.t.Helper()
	if err := c.ask(result, method, params...); err != nil {
		c.t.Fatalf("%s: %v", method, err)
	}
}

func (c *Chain) ask(result any, method string, params ...any) error {
	call, err := json.Marshal(map[string]any{"jsonrpc": "2.0", "id": 1, "method": method, "params": append([]any{}, params...)})
	if err != nil {
		return err
	}
	response, err := http.Post(c.URL, "application/json", bytes.NewReader(call))
	if err != nil {
		return err
	}
	defer response.Body.Close()
	answer := struct{ Result, Error any }{Result: result}
	if err := json.NewDecoder(response.Body).Decode(&answer); err != nil {
		return err
	}
	if answer.Error != nil {
		return fmt.Errorf("%v", answer.Error)
	}
	return nil
}

// Number is [Chain.Ask] for an answer in hex.
func (c *Chain) Number(method string, params ...any) uint64 {
	c.t.Helper()
	var text string
	c.Ask(&text, method, params...)
	n, err := strconv.ParseUint(text, 0, 64)
	if err != nil {
		c.t.Fatal(err)
	}
	return n
}

// Height returns the number of the newest block.
func (c *Chain) Height() uint64 { return c.Number("eth_blockNumber") }

// Sent returns how many transactions of a wallet are in blocks.
func (c *Chain) Sent(wallet string) uint64 {
	return c.Number("eth_getTransactionCount", wallet, "latest")
}

// Mine adds blocks.
func (c *Chain) Mine(blocks int) { c.Ask(nil, "anvil_mine", blocks) }

// Fork marks the present. The function that it returns replaces every later block
// with an empty one, as a reorganisation may.
func (c *Chain) Fork() (reorganise func()) {
	var snapshot string
	c.Ask(&snapshot, "evm_snapshot")
	return func() {
		height := c.Height()
		c.Ask(nil, "evm_revert", snapshot)
		c.Mine(int(height - c.Height()))
	}
}

// Fund gives a wallet ether for gas, and units of the token.
func (c *Chain) Fund(wallet string, units uint64) {
	c.t.Helper()
	c.Ask(nil, "anvil_setBalance", wallet, "0x8ac7230489e80000")
	if units > 0 {
		c.Must(bank, c.Token, "mint(address,uint256)", wallet, units)
	}
}

// Balance returns a wallet's units of the token.
func (c *Chain) Balance(wallet string) uint64 {
	return c.Number("eth_call", map[string]string{"to": c.Token, "data": c.calldata("balanceOf(address)", wallet)}, "latest")
}

// Wallet deploys a contract wallet, whose signature is its owner's with any one byte added.
func (c *Chain) Wallet(owner string) string { return c.deploy(walletCode + word(owner)) }

// Try calls a contract's function as any wallet. Arguments are numbers, or hex with 0x.
// The error of a call that would fail holds the contract's answer in hex.
func (c *Chain) Try(from, contract, function string, arguments ...any) error {
	_, err := c.send(map[string]string{"from": from, "to": contract, "data": c.calldata(function, arguments...)})
	return err
}

// Must is [Chain.Try] for a call that has to succeed.
func (c *Chain) Must(from, contract, function string, arguments ...any) {
	c.t.Helper()
	if err := c.Try(from, contract, function, arguments...); err != nil {
		c.t.Fatalf("%s: %v", function, err)
	}
}

// Selector returns the four bytes that stand for a function or error, in hex with 0x.
func (c *Chain) Selector(signature string) string {
	var hash string
	c.Ask(&hash, "web3_sha3", fmt.Sprintf("0x%x", signature))
	return hash[:10]
}

func (c *Chain) calldata(function string, arguments ...any) string {
	data := c.Selector(function)
	for _, argument := range arguments {
		data += word(argument)
	}
	return data
}

func word(value any) string {
	if text, ok := value.(string); ok {
		return fmt.Sprintf("%064s", strings.TrimPrefix(text, "0x"))
	}
	return fmt.Sprintf("%064x", value)
}

func (c *Chain) deploy(code string) string {
	c.t.Helper()
	address, err := c.send(map[string]string{"from": bank, "data": "0x" + strings.ReplaceAll(code, "\n", "")})
	if err != nil {
		c.t.Fatal(err)
	}
	return address
}

func (c *Chain) send(tx map[string]string) (contract string, err error) {
	c.Fund(tx["from"], 0)
	if err := c.ask(nil, "eth_estimateGas", tx); err != nil {
		return "", err
	}
	c.Ask(nil, "anvil_impersonateAccount", tx["from"])
	defer c.Ask(nil, "anvil_stopImpersonatingAccount", tx["from"])
	var receipt struct{ ContractAddress string }
	err = c.ask(&receipt, "eth_sendTransactionSync", tx)
	return receipt.ContractAddress, err
}
