package moltmcp

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strings"
	"time"
	"unicode"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
)

// PresenterConfig holds the settings of a [Presenter].
type PresenterConfig struct {
	// Server is the [GuardConfig.Server] of the server that you mean to call, and is
	// required. Never take it from the server itself, which could give another's name.
	Server string
	// Credentials run from the principal's down to the agent's own. One is required.
	Credentials []json.RawMessage
	// Signer is the holder, and is required.
	Signer *did.Signer
	// Clock is [time.Now] if nil.
	Clock func() time.Time
}

// A Presenter is the caller's half of a guard. It is safe for concurrent use.
type Presenter struct {
	config  PresenterConfig
	encoded []string
}

// NewPresenter checks c and returns a presenter.
func NewPresenter(c PresenterConfig) (*Presenter, error) {
	if err := checkServerName(c.Server); err != nil {
		return nil, fmt.Errorf("moltmcp: PresenterConfig.Server %w", err)
	}
	if n := len(c.Credentials); n == 0 || n > artifact.MaxChainLength {
		return nil, fmt.Errorf("moltmcp: PresenterConfig.Credentials must hold 1 to %d credentials", artifact.MaxChainLength)
	}
	if c.Signer == nil {
		return nil, errors.New("moltmcp: PresenterConfig.Signer is required")
	}
	if c.Clock == nil {
		c.Clock = time.Now
	}
	p := &Presenter{config: c}
	p.config.Credentials = nil
	for i, credential := range c.Credentials {
		var compact bytes.Buffer
		if err := json.Compact(&compact, credential); err != nil {
			return nil, fmt.Errorf("moltmcp: credential %d is not JSON: %w", i+1, err)
		}
		p.config.Credentials = append(p.config.Credentials, compact.Bytes())
		p.encoded = append(p.encoded, base64.RawURLEncoding.EncodeToString(compact.Bytes()))
	}
	return p, nil
}

func checkServerName(name string) error {
	if !strings.Contains(name, ":") || strings.ContainsFunc(name, unicode.IsSpace) {
		return errors.New("must be a URI, such as https://hotel.example/mcp")
	}
	return nil
}

// Present returns a copy of params for [mcp.ClientSession.CallTool] that carries
// the credentials and the holder's proof. Send it to the presenter's server
// only: any other could pass it on, and have the call made in your name.
func (p *Presenter) Present(params *mcp.CallToolParams) (*mcp.CallToolParams, error) {
	if p == nil || p.encoded == nil || params == nil {
		return nil, errors.New("moltmcp: Present needs a Presenter from NewPresenter, and parameters")
	}
	arguments, err := json.Marshal(params.Arguments)
	if err != nil {
		return nil, fmt.Errorf("moltmcp: the arguments: %w", err)
	}
	if string(arguments) == "null" {
		arguments = []byte("{}")
	}
	binding, err := bind(p.config.Server, params.Name, arguments)
	if err != nil {
		return nil, fmt.Errorf("moltmcp: %w", err)
	}
	presented := *params
	presented.Arguments = json.RawMessage(arguments)
	presented.Meta = mcp.Meta{}
	maps.Copy(presented.Meta, params.Meta)
	presented.Meta[metaKey] = freshProof{p, binding}
	return &presented, nil
}

// A freshProof is signed each time that it is encoded. The SDK sends a call again
// by itself when a tool asks for input, and a proof counts only once.
type freshProof struct {
	presenter *Presenter
	binding   aae.Binding
}

func (f freshProof) MarshalJSON() ([]byte, error) {
	c := f.presenter.config
	proof, err := aae.SignProof(c.Signer, c.Credentials, f.binding, c.Clock())
	if err != nil {
		return nil, err
	}
	return json.Marshal(presentation{f.presenter.encoded, proof})
}
