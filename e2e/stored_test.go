package e2e

import (
	"encoding/json"
	"fmt"
	"io"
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
	tr "github.com/molt-go/molt/e2e/internal/testregistry"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
	"github.com/molt-go/molt/moltua/a2abridge"
)

// The command wrote these files once, with throwaway keys. Users keep the like, so they have to open in every release.
func TestStoredFilesOpen(t *testing.T) {
	t.Chdir("testdata/files-v1")
	const at = "--at=2027-01-01T00:00:00Z"
	for _, file := range []string{"agent.key", "agent.pub"} {
		assert.Equal(t, "MCowBQYDK2VwAyEA90rQdcAUxXLWO0v6I_fg5ohhm7ZN8nhWz9l4CcQUfx0\n", testbin.Run(t, "key", "public", file))
	}

	sim, err := moltsim.Load("agent.moltsim.json")
	require.NoError(t, err)
	assert.Equal(t, "MCowBQYDK2VwAyEAipAbGdxECx7LGIcl5-ofUyxDBerKsyCK0UnUJw4Jphk", sim.PrivateKey.PublicKey().String())
	assert.Equal(t, "https://call.carrier.example/SOLR-CETV-15XW-1SYW-3G8K/tasks", sim.InboxURL)
	assert.Contains(t, testbin.Run(t, "chain", "verify", at, "--root=molt-root.json", "--nation=SOLR=open", "agent.moltsim.json"), "SOLR-CETV-15XW-1SYW-3G8K")

	assert.Contains(t, testbin.Run(t, "credential", "verify", at, "--document=did.json", "--offline", "--skip-revocation", "credential.json"),
		"signed by did:moltrust:3c6b21f96c385796")
}

func TestStoredFilesOfVersion2Open(t *testing.T) {
	t.Chdir("testdata/files-v2")
	assert.Equal(t, "0x67249C6D5E060b92Ad56a1D74FaA35DFFC60f925\n", testbin.Run(t, "wallet", "address", "wallet.key"))

	// The MoltSIM was refreshed after its carrier had rotated its key.
	sim, err := moltsim.Load("refreshed.moltsim.json")
	require.NoError(t, err)
	assert.Equal(t, "MCowBQYDK2VwAyEA45FX-e_-Mfq_mBU45fd8I3r08BWYRnAmjQ7VCeQfgSI", sim.PrivateKey.PublicKey().String())
	assert.Equal(t, "MCowBQYDK2VwAyEAYHpxqFHs0QUsyQJdTmqCWSJvpLXIWXxYRft0oSHNw-E", sim.CarrierKey.String())
	assert.Contains(t, testbin.Run(t, "chain", "verify", "--at=2027-01-01T00:00:00Z", "--root=molt-root.json", "--nation=SOLR=open", "refreshed.moltsim.json"), sim.Number.String())
}

// The clock is fixed, since a proposal is refused on any day before its own.
func TestStoredProposalOpens(t *testing.T) {
	t.Chdir("testdata/files-v2")
	verifier := tr.Must(artifact.NewVerifier(artifact.Config{
		Resolver:   did.NewStatic(readFixtureJSON[*did.Document](t, ".", "did.json")),
		Revocation: revocation.SkipChecks(),
		Clock:      func() time.Time { return time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC) },
	}))(t)
	proposal := tr.Must(verifier.VerifyProposal(t.Context(), tr.Must(os.ReadFile("proposal.json"))(t)))(t)
	summary, err := artifact.Interaction(proposal.Claims()).VerifyOutcome(tr.Must(os.ReadFile("record.json"))(t))
	require.NoError(t, err)
	assert.Equal(t, "Two nights, as booked", summary)
}

// The DID was registered with old.key and rotated to next.key.
func TestStoredAccountsOpen(t *testing.T) {
	dir := copyFixture(t, "files-v2")
	in := func(name string) string { return filepath.Join(dir, name) }

	// The registry that wrote the accounts is gone, so a stand-in takes its place in them.
	const id, apiKey, oldURL = "did:moltrust:d414c191a425746b", "mt_FLVKWWY5KVFWRHC24P7TK4GL6WX2CGBB4CITQN7AR2DHIVUJFTIT", "http://127.0.0.1:35789"
	document := tr.Must(os.ReadFile(in("did.json")))(t)
	standIn := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			_, _ = w.Write(document)
			return
		}
		assert.Equal(t, apiKey, r.Header.Get("X-API-Key"))
		_, _ = io.WriteString(w, `{"id":"reserved"}`)
	}))
	defer standIn.Close()
	for _, name := range []string{in("old.key.account"), in("next.key.account")} {
		moved := strings.ReplaceAll(string(tr.Must(os.ReadFile(name))(t)), oldURL, standIn.URL)
		require.NoError(t, os.WriteFile(name, []byte(moved), 0o600))
	}
	assert.Contains(t, testbin.Run(t, "credential", "reserve", "--key", in("next.key")), id)

	propose := []string{"proof", "propose", "--offline", "--responder=did:moltrust:0388b7a246fdb8ae", "--vertical=moltrust/travel", "--key"}
	assert.Contains(t, testbin.Run(t, append(propose, in("next.key"))...), id+"#keys-2")
	_, refusal, _ := testbin.Try(t, append(propose, in("old.key"))...)
	assert.Contains(t, refusal, "no longer signs for "+id)
}

// The folder is the --state of molt agent. Its A2A server has the task T, which has shown
// a draft and asked a question, in a context of its own choice.
func TestStoredAgentStateGoesOn(t *testing.T) {
	const booked = `{"kind":"task","id":"T","contextId":"theirs","status":{"state":"completed"},"artifacts":[` +
		`{"artifactId":"plan","parts":[{"kind":"text","text":"draft"}]},{"artifactId":"ticket","parts":[{"kind":"text","text":"42"}]}]}`
	sent := make(chan string, 2)
	bridge := bridgeTo(t, filepath.Join(copyFixture(t, "files-v2"), "agent-state"), func(taskID, contextID string) string {
		sent <- taskID + " in " + contextID
		return `{"result":` + booked + `}`
	})
	assert.Equal(t, "42", bridgeTurn(t, bridge, "1", "second").Text(), "the draft has been shown already")
	assert.Equal(t, "T in theirs", <-sent)
	bridgeTurn(t, bridge, "2", "first")
	assert.Equal(t, " in theirs", <-sent, "a new task stays in the conversation")
}

// bridgeTo starts an A2A 0.3 server that answers each message in one piece.
func bridgeTo(t *testing.T, stateDir string, answer func(taskID, contextID string) string) *a2abridge.Bridge {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			_, _ = fmt.Fprintf(w, `{"url":"http://%s/rpc"}`, r.Host)
			return
		}
		var call struct {
			Params struct {
				Message struct{ TaskID, ContextID string }
			}
		}
		assert.NoError(t, json.NewDecoder(r.Body).Decode(&call))
		_, _ = io.WriteString(w, answer(call.Params.Message.TaskID, call.Params.Message.ContextID))
	}))
	t.Cleanup(server.Close)
	return tr.Must(a2abridge.New(a2abridge.Config{URL: server.URL, StateDir: stateDir}))(t)
}

func bridgeTurn(t *testing.T, bridge *a2abridge.Bridge, taskID, turnID string) moltprotocol.Message {
	task := textTask("hello")
	task.SessionID = "trip"
	caller := moltnumber.MustParse("SOLR-47QD-GKWV-NPWQ-2YW0")
	answer := tr.Must(bridge.Handle(t.Context(), moltua.Delivery{Attestation: moltprotocol.AttestationA, Caller: caller, TaskID: taskID, ID: turnID}, task))(t)
	return moltprotocol.Message{Parts: answer.Parts}
}
