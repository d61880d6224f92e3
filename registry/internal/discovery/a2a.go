package discovery

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"strings"

	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/wire"
)

// The skills of the agent card. It advertises only what /a2a answers.
const (
	scoreSkill   = "trust-score"
	resolveSkill = "did-resolution"
)

type object = map[string]any

// AgentCard serves GET /.well-known/agent-card.json.
func (h *Handlers) AgentCard(*api.Call) (any, error) {
	skill := func(id, name, description string) object {
		return object{"id": id, "name": name, "description": description, "tags": []string{"moltrust", id}}
	}
	base := h.Config.URL
	return object{
		"protocolVersion": "0.3.0", "name": "MolTrust registry", "version": "0.9",
		"description": "Resolves the DIDs of agents and gives their signed trust scores. Its operator is " + h.Operator.ID + ".",
		"url":         base + "/a2a", "preferredTransport": "JSONRPC", "documentationUrl": base + "/openapi.json",
		"defaultInputModes": []string{"text/plain", "application/json"}, "defaultOutputModes": []string{"application/json"},
		"capabilities": object{"streaming": false, "pushNotifications": false, "extensions": []object{{
			"uri": "https://moltrust.ch/extensions/trust-score/v1", "required": false,
			"params": object{"trust_score_endpoint": base + "/skill/trust-score/{did}", "did_resolution": base + "/identity/resolve/{did}"},
		}}},
		"securitySchemes": object{"apiKey": object{"type": "apiKey", "in": "header", "name": wire.APIKeyHeader}},
		"skills": []object{
			skill(scoreSkill, "Trust score", `Send a DID as text, or the data {"did": DID}, for its signed score.`),
			skill(resolveSkill, "DID resolution", `Send the data {"skill": "did-resolution", "did": DID} for its document.`),
		},
	}, nil
}

// A2A answers A2A 0.3's message/send. Its clients read no body unless the status is 200.
func (h *Handlers) A2A(c *api.Call) (any, error) {
	var request struct {
		ID     json.RawMessage `json:"id"`
		Method string          `json:"method"`
		Params struct {
			Message struct {
				Parts []struct {
					Text string `json:"text"`
					Data struct {
						Skill string `json:"skill"`
						DID   string `json:"did"`
					} `json:"data"`
				} `json:"parts"`
			} `json:"message"`
		} `json:"params"`
	}
	failure := func(code int, message string) (any, error) {
		return object{"jsonrpc": "2.0", "id": request.ID, "error": object{"code": code, "message": message}}, nil
	}
	switch err := c.Decode(&request); {
	case err != nil:
		return failure(-32600, api.Refusal(err).Message)
	case request.Method != "message/send":
		return failure(-32601, "the only method is message/send")
	case len(request.Params.Message.Parts) != 1:
		return failure(-32602, "the message must have one part, which names a DID")
	}
	part := request.Params.Message.Parts[0]
	id := cmp.Or(part.Data.DID, strings.TrimSpace(part.Text))
	var data json.RawMessage
	err := api.Malformed.Errorf("the skills are %s and %s", scoreSkill, resolveSkill)
	switch part.Data.Skill {
	case "", scoreSkill:
		data, err = h.Scores.Signed(c, id)
	case resolveSkill:
		data, err = h.DocumentOf(c, id)
	}
	if refused := api.Refusal(err); refused != nil {
		return failure(-32602, refused.Message)
	}
	return object{"jsonrpc": "2.0", "id": request.ID, "result": object{
		"kind": "message", "role": "agent", "messageId": rand.Text(), "parts": []object{{"kind": "data", "data": data}},
	}}, err
}
