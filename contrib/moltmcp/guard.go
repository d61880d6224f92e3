package moltmcp

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltrust/artifact"
)

// GuardConfig holds the settings of [NewGuard].
type GuardConfig struct {
	// Verifier decides, and is required. Replicas must share its State, or a
	// call could be played once to each.
	Verifier *aae.Verifier
	// Server is the name for which callers sign, and is required. No other server
	// may have it, so use the server's public URL, or a URI of your own for stdio.
	Server string
	// Call says what a tool call asks: its action and any resource and amount. It
	// is required, and an error denies the call. The guard itself sets Credentials,
	// sets Tool to the tool's name, and never makes a dry run.
	//
	// It runs before the caller is proven, and sees the arguments without the
	// defaults of the tool's schema.
	Call func(ctx context.Context, req *mcp.CallToolRequest) (aae.Call, error)
	// Public names the tools that anyone may call. They get no grant.
	Public []string

	// Record is told each outcome. It may be nil.
	Record func(req *mcp.CallToolRequest, grant *aae.Grant, err error)
	// MaxArgumentBytes bounds a call's arguments. Zero means 1 MiB.
	MaxArgumentBytes int
	// Logger gets a warning for each denial. Nil logs nothing.
	Logger *slog.Logger
}

type guard struct{ GuardConfig }

// NewGuard returns middleware for [mcp.Server.AddReceivingMiddleware] that lets a
// tool run only if the caller's envelope allows this call, and the envelope's
// holder has signed it for this server. A denial is a tool error, so the model
// can read it and the session goes on.
//
// It guards tool calls alone. Listing tools, and reading resources and prompts, stay open.
func NewGuard(c GuardConfig) (mcp.Middleware, error) {
	switch {
	case c.Verifier == nil:
		return nil, errors.New("moltmcp: GuardConfig.Verifier is required")
	case c.Call == nil:
		return nil, errors.New("moltmcp: GuardConfig.Call is required")
	case c.MaxArgumentBytes < 0:
		return nil, errors.New("moltmcp: GuardConfig.MaxArgumentBytes is negative")
	}
	if err := checkServerName(c.Server); err != nil {
		return nil, fmt.Errorf("moltmcp: GuardConfig.Server %w", err)
	}
	c.Public = slices.Clone(c.Public)
	c.MaxArgumentBytes = cmp.Or(c.MaxArgumentBytes, 1<<20)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	return guard{c}.wrap, nil
}

type grantKey struct{}

// FromContext returns the grant of the tool call that a guard allowed.
func FromContext(ctx context.Context) (*aae.Grant, bool) {
	grant, _ := ctx.Value(grantKey{}).(*aae.Grant)
	return grant, grant != nil
}

func (g guard) wrap(next mcp.MethodHandler) mcp.MethodHandler {
	return func(ctx context.Context, method string, req mcp.Request) (mcp.Result, error) {
		// A server that a tool starts in the same process must not inherit that tool's grant.
		ctx = context.WithValue(ctx, grantKey{}, nil)
		if method != methodCallTool {
			return next(ctx, method, req)
		}
		call, ok := req.(*mcp.CallToolRequest)
		if !ok || call.Params == nil {
			return denialResult(malformed(errors.New("the call has no parameters"))), nil
		}
		if slices.Contains(g.Public, call.Params.Name) {
			return next(ctx, method, req)
		}
		grant, err := g.decide(ctx, call)
		if g.Record != nil {
			g.Record(call, grant, err)
		}
		if err != nil {
			g.Logger.WarnContext(ctx, "moltmcp: tool call denied", "reason", string(aae.ReasonOf(err)),
				"tool", fmt.Sprintf("%.128s", call.Params.Name), "error", err.Error())
			return denialResult(err), nil
		}
		return next(context.WithValue(ctx, grantKey{}, grant), method, req)
	}
}

func (g guard) decide(ctx context.Context, req *mcp.CallToolRequest) (*aae.Grant, error) {
	presented, ok := req.Params.Meta[metaKey]
	if !ok {
		return nil, &aae.Denial{Decision: aae.Decision{Reason: aae.CredentialMissing}}
	}
	credentials, proof, err := readPresentation(presented)
	if err != nil {
		return nil, malformed(err)
	}
	if len(req.Params.Arguments) > g.MaxArgumentBytes {
		return nil, malformed(fmt.Errorf("the arguments are over %d bytes", g.MaxArgumentBytes))
	}
	binding, err := bind(g.Server, req.Params.Name, req.Params.Arguments)
	if err != nil {
		return nil, malformed(err)
	}
	call, err := g.Call(ctx, req)
	if denial := (*aae.Denial)(nil); errors.As(err, &denial) && denial != nil {
		return nil, denial
	} else if err != nil {
		return nil, &aae.Denial{Decision: aae.Decision{Reason: aae.Malformed}, Err: err}
	}
	call.Credentials = credentials
	call.Tool = req.Params.Name
	call.DryRun = false // it would leave the proof good for another call
	return g.Verifier.AuthorizeProof(ctx, call, proof, binding)
}

// readPresentation takes the value as the SDK decodes any _meta.
func readPresentation(value any) (credentials []json.RawMessage, proof string, err error) {
	members, _ := value.(map[string]any)
	list, _ := members["credentials"].([]any)
	proof, _ = members["proof"].(string)
	if len(list) == 0 || len(list) > artifact.MaxChainLength || proof == "" {
		return nil, "", fmt.Errorf(`%q needs a "proof" and 1 to %d "credentials"`, metaKey, artifact.MaxChainLength)
	}
	for i, entry := range list {
		text, _ := entry.(string)
		credential, err := base64.RawURLEncoding.Strict().DecodeString(text)
		if err != nil || len(credential) == 0 {
			return nil, "", fmt.Errorf("credential %d is not unpadded base64url", i+1)
		}
		credentials = append(credentials, credential)
	}
	return credentials, proof, nil
}
