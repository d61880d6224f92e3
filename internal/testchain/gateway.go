package testchain

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
)

// A Call is a JSON-RPC request that passes a [Gateway].
type Call struct {
	Method string
	Params []json.RawMessage
	// Forward passes the call on to the node, and returns its answer.
	Forward func() string `json:"-"`
}

// A Rule returns the body that answers a call, or "" to leave the answer to the node.
type Rule func(Call) string

// A Gateway stands in front of the node, as a provider's does, and misbehaves on demand.
type Gateway struct {
	// URL holds the text "secret-token", which must show in no error or log.
	URL  string
	rule atomic.Pointer[Rule]
}

// Bodies that a [Rule] can return.
const (
	// Down makes the gateway answer HTTP 502.
	Down = "down"
	// Null is the answer of a node that does not know.
	Null = `{"jsonrpc":"2.0","id":1,"result":null}`
)

// Result is the body of an answer.
func Result(value any) string {
	body, _ := json.Marshal(map[string]any{"jsonrpc": "2.0", "id": 1, "result": value})
	return string(body)
}

// Refusal is the body of a JSON-RPC error.
func Refusal(message string) string {
	body, _ := json.Marshal(map[string]any{"jsonrpc": "2.0", "id": 1, "error": map[string]any{"code": -32000, "message": message}})
	return string(body)
}

// Set replaces the rule. With nil the gateway passes everything on.
func (g *Gateway) Set(rule Rule) { g.rule.Store(&rule) }

// Gateway starts one, until the test ends.
func (c *Chain) Gateway() *Gateway {
	g := new(Gateway)
	g.Set(nil)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		request, _ := io.ReadAll(r.Body)
		call := Call{Forward: func() string { return c.forward(request) }}
		_ = json.Unmarshal(request, &call)
		var answer string
		if rule := *g.rule.Load(); rule != nil {
			answer = rule(call)
		}
		if answer == "" {
			answer = call.Forward()
		}
		if answer == Down {
			w.WriteHeader(http.StatusBadGateway)
		}
		_, _ = io.WriteString(w, answer)
	}))
	c.t.Cleanup(server.Close)
	g.URL = server.URL + "/secret-token"
	return g
}

func (c *Chain) forward(request []byte) string {
	response, err := http.Post(c.URL, "application/json", bytes.NewReader(request))
	if err != nil {
		return Down
	}
	defer response.Body.Close()
	answer, _ := io.ReadAll(response.Body)
	return string(answer)
}

// Pruned is the rule of a node that has its blocks, and no index of transactions by hash.
func Pruned(call Call) string {
	if call.Method == "eth_getTransactionByHash" || call.Method == "eth_getTransactionReceipt" {
		return Null
	}
	return ""
}

// Answering returns the rule that gives one method a fixed answer.
func Answering(method, body string) Rule {
	return func(call Call) string {
		if call.Method == method {
			return body
		}
		return ""
	}
}
