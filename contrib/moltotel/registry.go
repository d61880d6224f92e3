package moltotel

import (
	"fmt"
	"net/http"

	"github.com/molt-go/molt/registry"
)

// Registry returns the handler to serve in place of r. From now on, each
// collection of metrics also calls [registry.Registry.Ready].
func (t *Telemetry) Registry(r *registry.Registry) (http.Handler, error) {
	if err := t.watchReady("molt.registry.ready", r.Ready); err != nil {
		return nil, fmt.Errorf("moltotel: %w", err)
	}
	return &server{
		name: "molt.registry", next: r, tracer: t.tracer, durations: t.registryRequests, routeOf: registryRoute,
		faultStatus: http.StatusServiceUnavailable,
	}, nil
}

// registryRoute is the pattern that the registry's mux chose, such as "GET /identity/did/{did}".
func registryRoute(r *http.Request) string {
	if r.Pattern == "" || r.Pattern == "/" {
		return other
	}
	return r.Pattern
}
