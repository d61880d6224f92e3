package registry

// Operations returns "METHOD path" for each route, with the security that
// OpenAPI has to state for it.
func Operations() map[string]string {
	security := map[access]string{
		public:       `null`,
		optionalKey:  `[{},{"apiKey":[]},{"adminKey":[]}]`,
		agentKey:     `[{"apiKey":[]},{"adminKey":[]}]`,
		reporterKey:  `[{"reporterKey":[]},{"adminKey":[]}]`,
		operatorOnly: `[{"adminKey":[]}]`,
	}
	operations := map[string]string{}
	for _, r := range routes() {
		operations[r.method+" "+r.path] = security[r.access]
	}
	return operations
}
