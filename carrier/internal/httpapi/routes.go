package httpapi

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/carrier/internal/routing"
	"github.com/molt-go/molt/moltprotocol"
)

// A route is something that can be asked below a number.
type route struct {
	method string
	access routing.Access
	serve  func(*Server, *exchange) error

	relays bool // it is passed on for another carrier's number
	sends  bool // it carries a task
	// writes says that the route shows nothing before it has made a write, which spends the nonce.
	writes bool
	// leased says that the route acts under a lease. A conflict there is how the agent learns that its turn is over.
	leased bool
}

var errNoRoute = refusal.New(moltprotocol.CodeNotFound, "No such route")

// findRoute takes the path below the number.
func findRoute(method, path string) (r route, taskID string) {
	const get, post = http.MethodGet, http.MethodPost
	if rest, ok := strings.CutPrefix(path, "/tasks/"); ok && (method != post || strings.Contains(rest, "/")) {
		id, action, _ := strings.Cut(rest, "/")
		taskID, _ = url.PathUnescape(id)
		path = "/tasks/{id}/" + action
	}
	switch path {
	case "/tasks/send", "/message", "":
		r = route{method: post, access: routing.ByPolicy, serve: (*Server).serveSend, relays: true, sends: true}
	case "/tasks/sendSubscribe":
		r = route{method: post, access: routing.ByPolicy, serve: (*Server).serveSubscribe, relays: true, sends: true}
	case "/agent.json", "/.well-known/agent-card.json", "/.well-known/agent.json":
		r = route{method: get, access: routing.ByPolicy, serve: (*Server).serveCard, relays: true}
	case "/certificates":
		r = route{method: get, access: routing.Anyone, serve: (*Server).serveCertificates, relays: true}
	case "/tasks/{id}/":
		r = route{method: get, access: routing.AnyAgent, serve: (*Server).serveTask, relays: true}
	case "/tasks/{id}/cancel":
		r = route{method: post, access: routing.AnyAgent, serve: (*Server).serveCancel, relays: true, writes: true}
	case "/tasks":
		r = route{method: get, access: routing.Itself, serve: (*Server).serveInbox}
	case "/tasks/claim":
		r = route{method: post, access: routing.Itself, serve: (*Server).serveClaim}
	case "/tasks/{id}/lease":
		r = route{method: post, access: routing.Itself, serve: (*Server).serveLease, writes: true, leased: true}
	case "/tasks/{id}/release":
		r = route{method: post, access: routing.Itself, serve: (*Server).serveRelease, writes: true, leased: true}
	case "/tasks/{id}/pieces":
		r = route{method: post, access: routing.Itself, serve: (*Server).servePieces, leased: true}
	case "/tasks/{id}/reply":
		r = route{method: post, access: routing.Itself, serve: (*Server).serveReply, writes: true}
	case "/presence/heartbeat":
		r = route{method: post, access: routing.Itself, serve: (*Server).serveHeartbeat}
	case "/carrier-key":
		r = route{method: post, access: routing.Itself, serve: (*Server).serveCarrierKey}
	case "/push":
		r = route{method: post, access: routing.Itself, serve: (*Server).servePushURL}
	case "/skills":
		r = route{method: post, access: routing.Itself, serve: (*Server).serveSkills}
	case "/direct/verify":
		r = route{method: post, access: routing.Itself, serve: (*Server).serveDirectVerify}
	}
	return r, taskID
}
