package registry

import "github.com/molt-go/molt/registry/internal/server"

// Operations returns "METHOD path" for each route, with the security that
// OpenAPI has to state for it.
func Operations() map[string]string {
	security := map[server.Access]string{
		server.Public:       `null`,
		server.OptionalKey:  `[{},{"apiKey":[]},{"adminKey":[]}]`,
		server.AgentKey:     `[{"apiKey":[]},{"adminKey":[]}]`,
		server.ReporterKey:  `[{"reporterKey":[]},{"reporterPassword":[]},{"adminKey":[]}]`,
		server.OperatorOnly: `[{"adminKey":[]}]`,
	}
	operations := map[string]string{}
	for _, r := range new(server.Server).Routes() {
		operations[r.Method+" "+r.Path] = security[r.Access]
	}
	return operations
}
