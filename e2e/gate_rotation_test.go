package e2e

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/e2e/internal/testbin"
)

func TestSpendingIsKeptAcrossAKeyRotation(t *testing.T) {
	if testing.Short() {
		t.Skip("skipped: this builds the command")
	}
	dir := t.TempDir()
	file := func(name string) string { return filepath.Join(dir, name) }
	save := func(name string, args ...string) {
		require.NoError(t, os.WriteFile(file(name), []byte(testbin.Run(t, args...)), 0o600))
	}
	registry := testbin.Serve(t, "registry", "serve", "--listen=0", "--dir", file("registry"))
	for _, name := range []string{"alice", "agent", "helper"} {
		testbin.Run(t, "key", "new", file(name+".key"))
		save(name+".did", "did", "register", "--key", file(name+".key"), "--registry-url", registry.URL)
	}
	save("agent.json", "aae", "issue", "--key", file("alice.key"), "--holder", file("agent.did"),
		"--action=order", "--budget=50", "--currency=USD", "--valid-for=1h", "--may-delegate")
	save("helper.json", "aae", "delegate", "--key", file("agent.key"), "--chain", file("agent.json"), "--holder", file("helper.did"), "--budget=20")

	shop := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer shop.Close()
	startGate := func() *testbin.Server {
		return testbin.Serve(t, "gate", "serve", "--listen=0", "--upstream", shop.URL, "--route=POST /orders order body.total USD",
			"--principal", file("alice.did"), "--registry-url", registry.URL, "--db=sqlite:"+file("gate.db"))
	}
	gate := startGate()
	assert.Contains(t, gate.Output(), "every budget starts unspent")
	order := func(holder, total string) (refusal string) {
		_, refusal, _ = testbin.Try(t, "gate", "request", "--key", file(holder+".key"), "--chain", file(holder+".json"), "-d", `{"total":`+total+`}`, gate.URL+"/orders")
		return refusal
	}
	require.Empty(t, order("agent", "25"))
	require.Empty(t, order("helper", "15"))

	testbin.Run(t, "key", "new", file("next.key"))
	testbin.Run(t, "did", "rotate", "--key", file("alice.key"), file("next.key"))
	for _, chain := range []string{"agent.json", "helper.json"} {
		save(chain, "aae", "sign-again", "--key", file("next.key"), "--trust-old-key", file("alice.key"), file(chain))
	}

	// The gate takes up to a second to learn of the new key.
	require.Eventually(t, func() bool { return !strings.Contains(order("agent", "10.01"), "signature_invalid") }, time.Minute, 200*time.Millisecond)
	assert.Contains(t, order("helper", "5.01"), `totalBudget "20"`)
	assert.Empty(t, order("helper", "5"))
	assert.Contains(t, order("agent", "5.01"), `totalBudget "50"`)
	assert.Empty(t, order("agent", "5"))

	gate.Kill()
	gate = startGate()
	assert.NotContains(t, gate.Output(), "every budget starts unspent")
	assert.Contains(t, order("agent", "0.01"), `totalBudget "50"`)
}
