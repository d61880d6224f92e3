package registry

import (
	"net/http"
	"strings"

	"github.com/molt-go/molt/registry/internal/store"
)

type route struct {
	method, path string
	access       access
	handle       func(*Registry, *call) (any, error)
	costly       bool // a GET that is limited like a write
}

// routes is what openapi.json describes, and a test holds the two together.
func routes() []route {
	get := func(path string, a access, h func(*Registry, *call) (any, error)) route {
		return route{method: http.MethodGet, path: path, access: a, handle: h}
	}
	post := func(path string, a access, h func(*Registry, *call) (any, error)) route {
		return route{method: http.MethodPost, path: path, access: a, handle: h}
	}
	costly := func(r route) route { r.costly = true; return r }
	return []route{
		get("/health", public, (*Registry).health),
		get("/openapi.json", public, (*Registry).openAPI),
		get("/.well-known/did.json", public, (*Registry).ownDocument),
		get("/.well-known/kyc-providers.json", public, (*Registry).kycProviders),
		get("/.well-known/agent-card.json", public, (*Registry).agentCard),
		get("/.well-known/agent.json", public, (*Registry).agentCard),
		post("/a2a", public, (*Registry).a2a),

		costly(get("/identity/register-challenge", public, (*Registry).challenge)),
		post("/identity/register", optionalKey, (*Registry).register),
		post("/identity/api-key", optionalKey, (*Registry).replaceAPIKey),
		get("/identity/did/{did}", public, (*Registry).didDocument),
		get("/identity/resolve/{did}", public, (*Registry).didDocument),
		get("/identity/agent/{did}", public, (*Registry).agent),
		get("/identity/sub-agents/{did}", public, (*Registry).subAgents),
		get("/identity/credentials/{did}", agentKey, private(store.Chains)),
		post("/identity/rotate-key", agentKey, (*Registry).rotateKey),
		post("/identity/revoke", optionalKey, (*Registry).revoke),
		post("/identity/stake", agentKey, (*Registry).addStake),

		costly(get("/identity/nonce", public, (*Registry).walletNonce)),
		post("/identity/bind", agentKey, (*Registry).bind),
		post("/identity/unbind", agentKey, (*Registry).unbind),
		post("/identity/bridge", agentKey, (*Registry).bridge),
		post("/identity/bridge-simple", agentKey, (*Registry).bridgeSimple),
		get("/identity/resolve-external/{did}", public, (*Registry).resolveExternal),
		post("/identity/import-score", agentKey, (*Registry).importScore),
		get("/wallet/{address}", public, (*Registry).walletStatus),

		get("/skill/trust-score/{did}", public, (*Registry).trustScore),
		post("/skill/endorse", public, (*Registry).endorse),
		get("/skill/endorsements/{did}", public, (*Registry).endorsementsOf),
		get("/skill/endorsements/given/{did}", public, (*Registry).endorsementsBy),
		post("/interaction/proof", public, (*Registry).addProof),
		get("/interaction/proofs/{did}", public, (*Registry).proofs),
		get("/swarm/stats", public, (*Registry).stats),
		post("/swarm/seed", operatorOnly, (*Registry).setSeed),
		get("/swarm/seeds", public, (*Registry).seeds),

		post("/violation/record", operatorOnly, (*Registry).recordViolation),
		get("/violation/{id}", public, (*Registry).violation),
		post("/violation/{id}/reverse", operatorOnly, (*Registry).reverse),
		get("/violation/reversal/{id}", public, (*Registry).reversal),
		get("/violation/agent/{did}", public, (*Registry).violations),

		get("/revocation/{id}", public, (*Registry).revocationStatus),
		get("/revocation/aae/{id}", public, (*Registry).revocationStatus),
		get("/revocation/status-list/{type}", public, (*Registry).statusList),
		costly(get("/revocations", public, (*Registry).revocations)),
		post("/revocations/reserve", agentKey, (*Registry).reserve),

		post("/anchors", operatorOnly, (*Registry).addAnchor),
		costly(get("/anchors/{id}", public, (*Registry).anchor)),

		post("/vc/aae/challenge", public, (*Registry).envelopeChallenge),
		post("/vc/aae/submit", optionalKey, (*Registry).submitEnvelope),
		get("/vc/aae/envelope/{ref}", agentKey, (*Registry).envelope),
		post("/vc/aae/evaluate", optionalKey, (*Registry).evaluate),
		get("/vc/aae/verdict/{id}", public, (*Registry).verdict),
		get("/vc/aae/denials/{did}", agentKey, private(store.Denials)),
		post("/vc/ipr/submit", reporterKey, (*Registry).addReport),
		get("/vc/ipr/agent/{did}", agentKey, private(store.Reports)),

		post("/guard/api/action/check", agentKey, (*Registry).checkAction),
		get("/guard/api/action/warnings/{did}", agentKey, private(store.Warnings)),
		post("/guard/api/graph/edge", agentKey, (*Registry).addEdge),
		costly(get("/guard/api/graph/score/{from_did}/{to_did}", agentKey, (*Registry).graphScore)),
		costly(get("/guard/api/graph/neighbours/{did}", agentKey, (*Registry).neighbours)),
		get("/guard/api/graph/stats", agentKey, (*Registry).graphStats),
		post("/guard/api/flags", reporterKey, (*Registry).addFlag),
		get("/guard/api/flags", public, (*Registry).flags),
		costly(get("/guard/api/flags/track-record", public, (*Registry).trackRecord)),
		post("/guard/api/outcomes", reporterKey, (*Registry).addOutcome),
		get("/guard/api/outcomes", public, (*Registry).outcomes),
	}
}

func (r route) parameters() (names []string) {
	for segment := range strings.SplitSeq(r.path, "/") {
		if strings.HasPrefix(segment, "{") {
			names = append(names, strings.Trim(segment, "{}"))
		}
	}
	return names
}

func (r *Registry) newMux() *http.ServeMux {
	mux := http.NewServeMux()
	for _, route := range routes() {
		mux.Handle(route.method+" "+route.path, r.serve(route))
	}
	// The mux's own refusals are plain text.
	mux.HandleFunc("/", func(w http.ResponseWriter, request *http.Request) {
		for _, method := range []string{http.MethodGet, http.MethodPost} {
			if _, pattern := mux.Handler(&http.Request{Method: method, URL: request.URL}); pattern != "/" {
				w.Header().Add("Allow", method)
			}
		}
		if allowed := w.Header()["Allow"]; allowed != nil {
			r.fail(w, request, wrongMethod.errorf("this route takes %s", strings.Join(allowed, " or ")))
		} else {
			r.fail(w, request, notFound.errorf("there is no such route; /openapi.json lists them"))
		}
	})
	return mux
}
