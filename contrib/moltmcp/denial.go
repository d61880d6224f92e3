package moltmcp

import (
	"encoding/json"
	"errors"
	"strings"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/molt-go/molt/aae"
)

// A callerFault tells only of what the caller itself sent, so the caller may read it.
// Any other cause of a denial may name internal addresses.
type callerFault struct{ error }

func malformed(cause error) *aae.Denial {
	return &aae.Denial{Decision: aae.Decision{Reason: aae.Malformed}, Err: callerFault{cause}}
}

// denialResult keeps the decision out of the structured content, which clients
// check against the tool's own output schema.
func denialResult(err error) *mcp.CallToolResult {
	decision := aae.Decision{Reason: aae.Unavailable}
	if denial := (*aae.Denial)(nil); errors.As(err, &denial) && isDenial(denial.Reason) {
		decision = denial.Decision
	}
	text := decision.String()
	if fault := (callerFault{}); errors.As(err, &fault) {
		text += ": " + fault.Error()
	}
	return &mcp.CallToolResult{
		Meta:    mcp.Meta{metaKey: decision},
		Content: []mcp.Content{&mcp.TextContent{Text: text}},
		IsError: true,
	}
}

func isDenial(reason aae.Reason) bool { return strings.HasPrefix(string(reason), "denied:") }

// DenialOf returns the decision by which a guard refused a call. It returns false
// for any other result, the tool's own errors included.
func DenialOf(result *mcp.CallToolResult) (aae.Decision, bool) {
	if result == nil || !result.IsError {
		return aae.Decision{}, false
	}
	var decision aae.Decision
	encoded, err := json.Marshal(result.Meta[metaKey])
	if err != nil || json.Unmarshal(encoded, &decision) != nil || !isDenial(decision.Reason) {
		return aae.Decision{}, false
	}
	return decision, true
}
