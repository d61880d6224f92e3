package discovery

import (
	"cmp"
	"net/url"

	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/wire"
)

type object = map[string]any

// AgentCard serves GET /.well-known/agent-card.json (§8.8). The card has the members of
// both A2A 0.3 and 1.0, since each version's clients skip those of the other.
func (h *Handlers) AgentCard(*api.Call) (any, error) {
	base := h.Config.URL
	address, err := url.Parse(base)
	if err != nil {
		return nil, api.Fault(err)
	}
	var advertised []object
	for _, s := range skills {
		advertised = append(advertised, object{"id": s.id, "name": s.name, "description": s.description, "tags": []string{"moltrust", s.id}})
	}
	return object{
		"name":             "MolTrust registry",
		"version":          "0.9",
		"description":      "Resolves the DIDs of agents, verifies credentials and gives signed trust scores. Its operator is " + h.Operator.ID + ".",
		"provider":         object{"organization": cmp.Or(h.Config.Organization, address.Hostname()), "url": base},
		"documentationUrl": base + "/openapi.json",

		"protocolVersion":    "0.3.0",
		"url":                base + "/a2a",
		"preferredTransport": a2a.BindingJSONRPC,
		"supportedInterfaces": []a2a.Interface{
			{URL: base + "/a2a", Binding: a2a.BindingJSONRPC, Version: a2a.V1},
			{URL: base + "/a2a", Binding: a2a.BindingJSONRPC, Version: a2a.V03},
		},

		"defaultInputModes":  []string{"text/plain", "application/json"},
		"defaultOutputModes": []string{"application/json"},
		"skills":             advertised,
		"capabilities":       object{"streaming": false, "pushNotifications": false, "extensions": []object{trustScoreExtension(base)}},
		"securitySchemes": object{
			"apiKey":   headerScheme(wire.APIKeyHeader, "An agent's key, for the routes that write. No skill needs it."),
			"moltrust": headerScheme(requesterHeader, "The requester's DID. It proves nothing."),
		},
	}, nil
}

func trustScoreExtension(base string) object {
	return object{
		"uri":         "https://moltrust.ch/extensions/trust-score/v1",
		"description": "With moltrust_min_score and moltrust_requester_did in its metadata, a message is rejected unless that DID has that score.",
		"required":    false,
		"params":      object{"trust_score_endpoint": base + "/skill/trust-score/{did}", "did_resolution": base + "/identity/resolve/{did}"},
	}
}

func headerScheme(header, description string) object {
	return object{
		"type": "apiKey", "in": "header", "name": header, "description": description,
		"apiKeySecurityScheme": object{"location": "header", "name": header, "description": description},
	}
}
