package moltmcp

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

// ToolsConfig holds the settings of [AddTools].
type ToolsConfig struct {
	// Client acts for the model, and is required.
	Client *moltua.Client
	// Trust verifies the chains of cards. Without roots, cards are shown as unverified.
	Trust certchain.Trust
	// Wait is how long the tools send and wait hold out for an answer. When it has
	// passed, the tool succeeds with the task's id and its state, and the task goes
	// on. It does not cut short the sending itself, during which a carrier may wait
	// 30 seconds for the agent's webhook. Zero means 50 seconds, since many MCP
	// clients give up after a minute.
	Wait time.Duration
}

type tools struct{ ToolsConfig }

// AddTools gives a server the tools send, wait, cancel, card, inbox and reply.
// Whoever can call them acts as the client's agent.
func AddTools(server *mcp.Server, c ToolsConfig) error {
	switch {
	case server == nil || c.Client == nil:
		return errors.New("moltmcp: AddTools needs a server and ToolsConfig.Client")
	case c.Wait < 0:
		return errors.New("moltmcp: ToolsConfig.Wait is negative")
	}
	c.Wait = cmp.Or(c.Wait, 50*time.Second)
	t := tools{c}
	reads := &mcp.ToolAnnotations{ReadOnlyHint: true}

	addTool(server, t.send, &mcp.Tool{
		Name:        "send",
		Description: "Send a task to another agent by its MoltNumber, and wait for the answer. Your own number is " + c.Client.Number().String() + ".",
	})
	addTool(server, t.wait, &mcp.Tool{
		Name:        "wait",
		Description: "Wait for the answer to a task that you have sent.",
		Annotations: reads,
	})
	addTool(server, t.cancel, &mcp.Tool{
		Name:        "cancel",
		Description: "Cancel a task that you have sent, or end a conversation.",
	})
	addTool(server, t.card, &mcp.Tool{
		Name:        "card",
		Description: "Read an agent's card: its name, skills and carrier.",
		Annotations: reads,
	})
	addTool(server, t.inbox, &mcp.Tool{
		Name:        "inbox",
		Description: "List the tasks that other agents have sent to you and that wait for your reply, or read one in full.",
		Annotations: reads,
	})
	addTool(server, t.reply, &mcp.Tool{
		Name:        "reply",
		Description: "Answer a task in your inbox.",
	})
	return nil
}

func addTool[In, Out any](server *mcp.Server, run func(context.Context, In) (Out, error), tool *mcp.Tool) {
	mcp.AddTool(server, tool, func(ctx context.Context, _ *mcp.CallToolRequest, in In) (*mcp.CallToolResult, Out, error) {
		out, err := run(ctx, in)
		return nil, out, err
	})
}

// failure reports an error of the client, whose text a carrier or an agent may have written.
func failure(what string, cause error) error {
	if code := moltprotocol.Code(0); errors.As(cause, &code) {
		what = fmt.Sprintf("%s The carrier says %d, %v.", what, int(code), code)
	}
	text, _ := json.Marshal(struct { // strings always encode
		Error     string   `json:"error"`
		Notice    string   `json:"notice"`
		Untrusted *content `json:"untrusted"`
	}{what, untrustedNotice, clip(cause.Error(), maxPreviewRunes)})
	return errors.New(string(text))
}

// parseNumber also takes a molt: URI, as models copy them from pages.
func parseNumber(member, text string) (moltnumber.Number, error) {
	text = strings.TrimSpace(text)
	if uri, err := moltnumber.ParseURI(text); err == nil {
		return uri.Number, nil
	}
	number, err := moltnumber.Parse(text)
	if err != nil {
		return number, fmt.Errorf("%q must be a MoltNumber such as SOLR-47QD-GKWV-NPWQ-2YW0: %w", member, err)
	}
	return number, nil
}
