package e2e

import (
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/e2e/internal/testbin"
	"github.com/molt-go/molt/internal/testenv"
)

func TestTheBudgetScript(t *testing.T) {
	if testing.Short() || runtime.GOOS == "windows" {
		t.Skip("skipped: this builds the command, and needs bash and curl")
	}
	script := exec.CommandContext(t.Context(), filepath.Join(testenv.Root(t), "examples", "budget", "budget.sh"))
	script.Env = append(script.Environ(), "PATH="+filepath.Dir(testbin.Path(t))+string(os.PathListSeparator)+os.Getenv("PATH"))
	script.WaitDelay = 30 * time.Second
	output, err := script.CombinedOutput()
	require.NoError(t, err, "%s", output)
	assert.Regexp(t, `(?s)status 200.*denied:limit_exceeded.*denied:credential_revoked`, string(output))
}

func TestGatesShareABudgetAndKeepIt(t *testing.T) {
	if testing.Short() {
		t.Skip("skipped: this builds the command")
	}
	dir := t.TempDir()
	registry := testbin.Serve(t, "registry", "serve", "--listen=0", "--dir", filepath.Join(dir, "registry"))
	member := func(name string) (key, id string) {
		key = filepath.Join(dir, name+".key")
		testbin.Run(t, "key", "new", key)
		return key, strings.TrimSpace(testbin.Run(t, "did", "register", "--key", key, "--registry-url", registry.URL))
	}
	aliceKey, alice := member("alice")
	agentKey, agent := member("agent")
	chain := filepath.Join(dir, "agent.json")
	issued := testbin.Run(t, "aae", "issue", "--key", aliceKey, "--holder", agent, "--action=order", "--budget=100", "--currency=USD", "--valid-for=1h")
	require.NoError(t, os.WriteFile(chain, []byte(issued), 0o600))

	var orders atomic.Int32
	shop := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { orders.Add(1) }))
	defer shop.Close()
	start := func() *testbin.Server {
		return testbin.Serve(t, "gate", "serve", "--listen=0", "--upstream", shop.URL, "--route=POST /orders order body.total USD",
			"--principal", alice, "--registry-url", registry.URL, "--db=sqlite:"+filepath.Join(dir, "gate.db"))
	}
	order := func(gate *testbin.Server, total string) (refusal string) {
		_, refusal, _ = testbin.Try(t, "gate", "request", "--key", agentKey, "--chain", chain, "-d", `{"total":`+total+`}`, gate.URL+"/orders")
		return refusal
	}

	gates := []*testbin.Server{start(), start()}
	var callers sync.WaitGroup
	for i := range 8 {
		callers.Go(func() { order(gates[i%2], "30") })
	}
	callers.Wait()
	assert.EqualValues(t, 3, orders.Load())

	gates[0].Kill()
	gates[1].Kill()
	gate := start()
	assert.Contains(t, order(gate, "10.01"), "totalBudget")
	assert.Empty(t, order(gate, "5"))

	registry.Kill()
	assert.Regexp(t, "denied:(revocation_unreachable|unavailable)", order(gate, "5"))
	assert.EqualValues(t, 4, orders.Load())
}
