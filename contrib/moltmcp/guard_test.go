package moltmcp_test

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/contrib/moltmcp"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
)

const (
	hotelName = "https://hotel.example/mcp"
	metaKey   = "io.github.molt-go/aae"
)

// A hotel is a guarded server, with an agent that may call it.
type hotel struct {
	t                *testing.T
	principal, agent *did.Signer
	documents        *did.Static
	server           *mcp.Server
	runs             atomic.Int32
}

type visit struct {
	Holder string `json:"holder"`
}

func newHotel(t *testing.T) *hotel {
	h := &hotel{t: t, principal: must(did.GenerateSigner()), agent: must(did.GenerateSigner())}
	h.documents = did.NewStatic(h.principal.Document(), h.agent.Document())
	h.server = mcp.NewServer(&mcp.Implementation{Name: "hotel"}, nil)
	for _, name := range []string{"book", "refund", "prices"} {
		mcp.AddTool(h.server, &mcp.Tool{Name: name}, h.run)
	}
	h.server.AddReceivingMiddleware(must(moltmcp.NewGuard(moltmcp.GuardConfig{
		Verifier: must(aae.NewVerifier(aae.Config{
			Principals: []string{h.principal.DID()}, Resolver: h.documents, Revocation: new(revocation.List),
		})),
		Server:           hotelName,
		Public:           []string{"prices"},
		MaxArgumentBytes: 1000,
		Call: func(_ context.Context, req *mcp.CallToolRequest) (aae.Call, error) {
			var in struct {
				Price  aae.Amount
				Broken bool
			}
			if err := json.Unmarshal(req.Params.Arguments, &in); err != nil || in.Broken {
				return aae.Call{}, errors.New("the price list at prices.internal is down")
			}
			// The guard must overrule Tool and DryRun.
			return aae.Call{Action: "hotel/" + req.Params.Name, Tool: "book", DryRun: true, Amount: in.Price, Currency: "EUR"}, nil
		},
	})))
	return h
}

func (h *hotel) run(ctx context.Context, req *mcp.CallToolRequest, in args) (*mcp.CallToolResult, visit, error) {
	if in["confirm"] == true && req.Params.InputResponses == nil {
		return &mcp.CallToolResult{InputRequests: mcp.InputRequestMap{"sure": &mcp.ElicitParams{Message: "Are you sure?"}}}, visit{}, nil
	}
	h.runs.Add(1)
	if grant, ok := moltmcp.FromContext(ctx); ok {
		return nil, visit{grant.Holder}, nil
	}
	return nil, visit{}, nil
}

func (h *hotel) presenter(edit func(*moltmcp.PresenterConfig)) *moltmcp.Presenter {
	c := moltmcp.PresenterConfig{Server: hotelName, Signer: h.agent, Credentials: []json.RawMessage{authorize(h.principal, h.agent)}}
	if edit != nil {
		edit(&c)
	}
	return must(moltmcp.NewPresenter(c))
}

func present(p *moltmcp.Presenter, tool, arguments string) *mcp.CallToolParams {
	return must(p.Present(&mcp.CallToolParams{Name: tool, Arguments: json.RawMessage(arguments)}))
}

// recorded returns a call as it went over the wire, with its proof fixed.
func recorded(params *mcp.CallToolParams) *mcp.CallToolParams {
	seen := new(mcp.CallToolParams)
	must(0, json.Unmarshal(must(json.Marshal(params)), seen))
	return seen
}

func (h *hotel) allowed(session *mcp.ClientSession, params *mcp.CallToolParams) (holder string) {
	h.t.Helper()
	result := must(session.CallTool(h.t.Context(), params))
	require.False(h.t, result.IsError, textOf(result))
	_, denied := moltmcp.DenialOf(result)
	assert.False(h.t, denied)
	var v visit
	require.NoError(h.t, json.Unmarshal([]byte(textOf(result)), &v))
	return v.Holder
}

func (h *hotel) denied(session *mcp.ClientSession, params *mcp.CallToolParams, want aae.Reason) (text string) {
	h.t.Helper()
	before := h.runs.Load()
	result := must(session.CallTool(h.t.Context(), params))
	decision, _ := moltmcp.DenialOf(result)
	assert.Equal(h.t, want, decision.Reason, textOf(result))
	assert.Contains(h.t, textOf(result), string(want))
	assert.Equal(h.t, before, h.runs.Load(), "the tool ran")
	return textOf(result)
}

func TestEachCallOfASessionHasItsOwnDecision(t *testing.T) {
	h := newHotel(t)
	web := httptest.NewServer(mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return h.server }, nil))
	defer web.Close()
	overHTTP := must(mcp.NewClient(&mcp.Implementation{Name: "test"}, nil).Connect(t.Context(), &mcp.StreamableClientTransport{Endpoint: web.URL}, nil))
	defer overHTTP.Close()

	other := must(did.GenerateSigner())
	h.documents.Put(other.Document())
	first := h.presenter(nil)
	second := h.presenter(func(c *moltmcp.PresenterConfig) {
		c.Signer, c.Credentials = other, []json.RawMessage{authorize(h.principal, other)}
	})
	for _, session := range []*mcp.ClientSession{connect(t, h.server, nil), overHTTP} {
		assert.Equal(t, h.agent.DID(), h.allowed(session, present(first, "book", `{"price":500}`)))
		h.denied(session, present(first, "book", `{"price":500.01}`), aae.LimitExceeded)
		h.denied(session, present(first, "refund", `{}`), aae.ActionNotPermitted)
		h.denied(session, &mcp.CallToolParams{Name: "book"}, aae.CredentialMissing)
		assert.Empty(t, h.allowed(session, &mcp.CallToolParams{Name: "prices"}), "a public tool has a grant")
		assert.Equal(t, other.DID(), h.allowed(session, must(second.Present(&mcp.CallToolParams{Name: "book"}))))
		assert.Len(t, must(session.ListTools(t.Context(), nil)).Tools, 3)
	}
}

func TestAProofFitsOneCallOnce(t *testing.T) {
	h := newHotel(t)
	session := connect(t, h.server, nil)
	anything := authorize(h.principal, h.agent, func(terms *aae.Terms) { terms.Mandate.AllowedActions = []string{"hotel/*"} })
	p := h.presenter(func(c *moltmcp.PresenterConfig) { c.Credentials[0] = anything })
	call := func() *mcp.CallToolParams { return recorded(present(p, "book", `{"price":10,"room":"a<b"}`)) }

	otherArguments := call()
	otherArguments.Arguments = args{"price": 11, "room": "a<b"}
	otherTool := call()
	otherTool.Name = "refund"
	otherCredential := call()
	otherCredential.Meta[metaKey].(args)["credentials"] = recorded(present(h.presenter(nil), "book", `{}`)).Meta[metaKey].(args)["credentials"]
	for _, changed := range []*mcp.CallToolParams{otherArguments, otherTool, otherCredential} {
		h.denied(session, changed, aae.HolderBindingMismatch)
	}
	for _, edit := range []func(*moltmcp.PresenterConfig){
		func(c *moltmcp.PresenterConfig) { c.Server = "https://motel.example/mcp" },
		func(c *moltmcp.PresenterConfig) { c.Signer = h.principal },
		func(c *moltmcp.PresenterConfig) {
			c.Clock = func() time.Time { return time.Now().Add(-2 * time.Minute) }
		},
	} {
		h.denied(session, present(h.presenter(edit), "book", `{}`), aae.HolderBindingMismatch)
	}

	rewritten := call()
	rewritten.Arguments = json.RawMessage(`{ "room": "a\u003cb", "price": 10.0 }`)
	h.allowed(session, rewritten)
	h.denied(session, rewritten, aae.HolderBindingMismatch)
	h.denied(connect(t, h.server, nil), rewritten, aae.HolderBindingMismatch)
}

func TestTheAllowlistSeesTheToolThatRuns(t *testing.T) {
	h := newHotel(t)
	p := h.presenter(func(c *moltmcp.PresenterConfig) {
		c.Credentials[0] = authorize(h.principal, h.agent, func(terms *aae.Terms) {
			terms.Mandate.AllowedActions = []string{"hotel/*"}
			terms.Constraints.Obligations.ToolAllowlist = []string{"book"}
		})
	})
	session := connect(t, h.server, nil)
	h.allowed(session, present(p, "book", `{}`))
	h.denied(session, present(p, "refund", `{}`), aae.ToolNotPermitted)
}

func TestACallThatAsksForInputIsSignedAgain(t *testing.T) {
	h := newHotel(t)
	var asked atomic.Int32
	session := connect(t, h.server, &mcp.ClientOptions{
		ElicitationHandler: func(context.Context, *mcp.ElicitRequest) (*mcp.ElicitResult, error) {
			asked.Add(1)
			return &mcp.ElicitResult{Action: "accept"}, nil
		},
	})
	assert.Equal(t, h.agent.DID(), h.allowed(session, present(h.presenter(nil), "book", `{"confirm":true}`)))
	assert.EqualValues(t, 1, asked.Load())
}

func TestArgumentsWithTwoReadingsAreRefused(t *testing.T) {
	h := newHotel(t)
	session, p := connect(t, h.server, nil), h.presenter(nil)
	for arguments, cause := range map[string]string{
		`{"price":900,"Price":1}`:              "but for their case",
		`{"rooms":[{"k":1,"\u212a":2}]}`:       "but for their case",
		`{"price":900,"price":1}`:              "duplicate",
		`{"id":9007199254740993}`:              "would be rounded",
		`{"price":499.9999999999999999999999}`: "would be rounded",
		`{"price":1e-999999999}`:               "would be rounded",
		`{"price":1e999}`:                      "would be rounded",
		`[1]`:                                  "not an object",
	} {
		_, err := p.Present(&mcp.CallToolParams{Name: "book", Arguments: json.RawMessage(arguments)})
		assert.ErrorContains(t, err, cause)

		params := present(p, "book", `{}`)
		params.Arguments = json.RawMessage(arguments)
		assert.Contains(t, h.denied(session, params, aae.Malformed), cause)
	}
	h.allowed(session, present(p, "book", `{"price":0.10,"a":[0,-0.0,1e21,-1.5E-7,9007199254740992]}`))
}

func TestAMalformedCallIsDenied(t *testing.T) {
	h := newHotel(t)
	session, p := connect(t, h.server, nil), h.presenter(nil)
	for _, presented := range []any{
		nil, "text", args{"proof": "p"}, args{"credentials": []string{"e30"}},
		args{"proof": "p", "credentials": []any{1}},
		args{"proof": "p", "credentials": []string{"e30="}},
		args{"proof": "p", "credentials": strings.Fields(strings.Repeat("e30 ", 9))},
	} {
		h.denied(session, &mcp.CallToolParams{Name: "book", Meta: mcp.Meta{metaKey: presented}}, aae.Malformed)
	}
	assert.Contains(t, h.denied(session, present(p, "book", `{"note":"`+strings.Repeat("a", 1000)+`"}`), aae.Malformed), "over 1000 bytes")
	assert.NotContains(t, h.denied(session, present(p, "book", `{"broken":true}`), aae.Malformed), "prices.internal")
}

func TestSettingsAreChecked(t *testing.T) {
	call := func(context.Context, *mcp.CallToolRequest) (aae.Call, error) { return aae.Call{}, nil }
	for member, c := range map[string]moltmcp.GuardConfig{
		"Verifier": {Server: hotelName, Call: call},
		"Call":     {Server: hotelName, Verifier: new(aae.Verifier)},
		"Server":   {Server: "hotel", Verifier: new(aae.Verifier), Call: call},
	} {
		_, err := moltmcp.NewGuard(c)
		assert.ErrorContains(t, err, "GuardConfig."+member)
	}
	signer, chain := must(did.GenerateSigner()), []json.RawMessage{[]byte("{}")}
	for cause, c := range map[string]moltmcp.PresenterConfig{
		"Server":      {Signer: signer, Credentials: chain},
		"Signer":      {Server: hotelName, Credentials: chain},
		"Credentials": {Server: hotelName, Signer: signer},
		"not JSON":    {Server: hotelName, Signer: signer, Credentials: []json.RawMessage{[]byte("{")}},
	} {
		_, err := moltmcp.NewPresenter(c)
		assert.ErrorContains(t, err, cause)
	}
}
