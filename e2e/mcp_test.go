package e2e

import (
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/contrib/moltmcp"
	"github.com/molt-go/molt/e2e/internal/testbin"
	"github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/e2e/internal/testnpm"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
)

func TestTheOfficialMCPClientSendsATask(t *testing.T) {
	c := testcarrier.Start(t, nil)
	bob := c.Enroll(t, carrier.Settings{Webhook: testcarrier.Webhook(t, testcarrier.Echo)})
	sim := filepath.Join(t.TempDir(), "alice.json")
	require.NoError(t, c.Enroll(t, carrier.Settings{}).Save(sim))

	arguments := fmt.Sprintf(`{"to":%q,"text":"hello"}`, bob.Number)
	printed := testnpm.Run(t, nil, "mcp/stdio.mjs", "send", arguments, testbin.Path(t), "mcp", "--sim", sim)
	var got struct {
		Tools  []string
		Result struct {
			StructuredContent struct {
				State     string
				Untrusted struct{ Text string }
			}
		}
	}
	require.NoError(t, json.Unmarshal(printed, &got))
	assert.ElementsMatch(t, []string{"send", "wait", "cancel", "card", "inbox", "reply"}, got.Tools)
	assert.Equal(t, "completed", got.Result.StructuredContent.State, "%s", printed)
	assert.Equal(t, "echo: hello", got.Result.StructuredContent.Untrusted.Text)
}

// The script signs as the manual says, and shares no code with the presenter.
func TestTheOfficialMCPClientOutlivesADenial(t *testing.T) {
	_, key, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	principal, agent := orPanic(did.GenerateSigner()), orPanic(did.NewSigner(key, ""))
	credential := orPanic(aae.IssueCredential(principal, orPanic(aae.New(aae.Terms{
		Mandate:     aae.Mandate{Purpose: []string{"commerce"}, AllowedActions: []string{"book"}},
		Constraints: aae.Constraints{Limits: aae.Limits{ApprovalThreshold: "500", Currency: "EUR"}},
		Validity: aae.Validity{
			Issuer: principal.DID(), HolderBinding: agent.DID(), IssuedAt: time.Now(), ExpiresAt: time.Now().Add(time.Hour),
			RevocationEndpoint: "https://registry.example/revocation/{id}",
		},
	}))))

	server := mcp.NewServer(&mcp.Implementation{Name: "hotel", Version: "1"}, nil)
	mcp.AddTool(server, &mcp.Tool{Name: "book"}, func(ctx context.Context, _ *mcp.CallToolRequest, _ any) (*mcp.CallToolResult, map[string]string, error) {
		grant, _ := moltmcp.FromContext(ctx)
		return nil, map[string]string{"paid": string(grant.Call.Amount)}, nil
	})
	web := httptest.NewServer(mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return server }, nil))
	defer web.Close()
	server.AddReceivingMiddleware(orPanic(moltmcp.NewGuard(moltmcp.GuardConfig{
		Server: web.URL,
		Verifier: orPanic(aae.NewVerifier(aae.Config{
			Principals: []string{principal.DID()}, Resolver: did.NewStatic(principal.Document(), agent.Document()), Revocation: new(revocation.List),
		})),
		Call: func(_ context.Context, req *mcp.CallToolRequest) (aae.Call, error) {
			var in struct{ Price aae.Amount }
			err := json.Unmarshal(req.Params.Arguments, &in)
			return aae.Call{Action: req.Params.Name, Amount: in.Price, Currency: "EUR"}, err
		},
	})))

	holder := orPanic(json.Marshal(map[string]string{
		"key":        string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: orPanic(x509.MarshalPKCS8PrivateKey(key))})),
		"credential": base64.RawURLEncoding.EncodeToString(credential),
	}))
	denied, allowed, _ := strings.Cut(string(testnpm.Run(t, holder, "mcp/guarded.mjs", web.URL, "500.01", "499.99")), "\n")
	assert.Contains(t, denied, string(aae.LimitExceeded))
	assert.JSONEq(t, `{"paid":"499.99"}`, allowed)
}

func orPanic[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
