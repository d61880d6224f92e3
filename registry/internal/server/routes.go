package server

import (
	"net/http"

	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/store"
)

// A Route is a row of the table.
type Route struct {
	Method, Path string
	Access       Access
	cost         cost
	handle       api.Handler
}

// Access says which keys a route asks for.
type Access int

// The kinds of access. Where an agent's key is admitted, the handler checks whose it is with [api.Call.ActsFor].
const (
	OperatorOnly Access = iota // the operator's
	ReporterKey                // the reporter's or the operator's
	AgentKey                   // an active agent's or the operator's
	OptionalKey                // any or none, but no wrong one
	Public                     // reads none
)

// A cost says which of an address's two rate limits a call counts against.
type cost int

const (
	costly cost = iota
	cheap
)

// Routes is what openapi.json describes, and a test holds the two together.
func (s *Server) Routes() []Route {
	const get, post = http.MethodGet, http.MethodPost
	return []Route{
		{get, "/health", Public, cheap, s.discovery.Health},
		{get, "/openapi.json", Public, cheap, s.discovery.OpenAPI},
		{get, "/.well-known/did.json", Public, cheap, s.discovery.OwnDocument},
		{get, "/did.json", Public, cheap, s.discovery.OwnDocument},
		{get, "/.well-known/kyc-providers.json", Public, cheap, s.discovery.KYCProviders},
		{get, "/.well-known/agent-card.json", Public, cheap, s.discovery.AgentCard},
		{get, "/.well-known/agent.json", Public, cheap, s.discovery.AgentCard},
		{post, "/a2a", Public, costly, s.discovery.A2A},

		{get, "/identity/register-challenge", Public, costly, s.identity.Challenge},
		{post, "/identity/register", OptionalKey, costly, s.identity.Register},
		{post, "/identity/api-key", OptionalKey, costly, s.identity.ReplaceAPIKey},
		{get, "/identity/did/{did}", Public, cheap, s.identity.Document},
		{get, "/identity/resolve/{did}", Public, cheap, s.identity.Document},
		{get, "/identity/agent/{did}", Public, cheap, s.identity.Agent},
		{get, "/identity/sub-agents/{did}", Public, cheap, s.identity.SubAgents},
		{get, "/identity/credentials/{did}", AgentKey, cheap, s.enforcement.Private(store.Chains)},
		{post, "/identity/tier0", AgentKey, costly, s.identity.AddTier0},
		{get, "/identity/tier0/{did}", Public, cheap, s.identity.Tier0},
		{post, "/identity/rotate-key", AgentKey, costly, s.identity.RotateKey},
		{post, "/identity/revoke", OptionalKey, costly, s.identity.Revoke},
		{post, "/identity/stake", AgentKey, costly, s.stakes.Add},

		{get, "/identity/nonce", Public, costly, s.wallets.Nonce},
		{post, "/identity/bind", AgentKey, costly, s.wallets.Bind},
		{post, "/identity/unbind", AgentKey, costly, s.wallets.Unbind},
		{post, "/identity/bridge", AgentKey, costly, s.wallets.Bridge},
		{post, "/identity/bridge-simple", AgentKey, costly, s.wallets.BridgeSimple},
		{get, "/identity/resolve-external/{did}", Public, cheap, s.wallets.ResolveExternal},
		{post, "/identity/import-score", AgentKey, costly, s.wallets.ImportScore},
		{get, "/wallet/{address}", Public, cheap, s.wallets.Status},
		{get, "/guard/api/agent/score-free/{address}", Public, cheap, s.wallets.Score},

		{get, "/skill/trust-score/{did}", Public, cheap, s.scores.TrustScore},
		{post, "/skill/endorse", Public, costly, s.evidence.Endorse},
		{get, "/skill/endorsements/{did}", Public, cheap, s.evidence.EndorsementsOf},
		{get, "/skill/endorsements/given/{did}", Public, cheap, s.evidence.EndorsementsBy},
		{post, "/interaction/proof", Public, costly, s.evidence.AddProof},
		{get, "/interaction/proofs/{did}", Public, cheap, s.evidence.Proofs},
		{get, "/swarm/stats", Public, cheap, s.scores.Stats},
		{post, "/swarm/seed", OperatorOnly, costly, s.scores.SetSeed},
		{get, "/swarm/seeds", Public, cheap, s.scores.Seeds},

		{post, "/violation/record", OperatorOnly, costly, s.evidence.RecordViolation},
		{get, "/violation/{id}", Public, cheap, s.evidence.Violation},
		{post, "/violation/{id}/reverse", OperatorOnly, costly, s.evidence.Reverse},
		{get, "/violation/reversal/{id}", Public, cheap, s.evidence.Reversal},
		{get, "/violation/agent/{did}", Public, cheap, s.evidence.Violations},

		{get, "/revocation/{id}", Public, cheap, s.revocations.Status},
		{get, "/revocation/aae/{id}", Public, cheap, s.revocations.Status},
		{get, "/revocation/status-list/{type}", Public, cheap, s.revocations.StatusList},
		{get, "/revocations", Public, costly, s.revocations.List},
		{post, "/revocations/reserve", AgentKey, costly, s.revocations.Reserve},

		{post, "/anchors", OperatorOnly, costly, s.anchors.Add},
		{get, "/anchors/{id}", Public, costly, s.anchors.Anchor},

		{post, "/vc/aae/challenge", Public, costly, s.enforcement.EnvelopeChallenge},
		{post, "/vc/aae/submit", OptionalKey, costly, s.enforcement.SubmitEnvelope},
		{get, "/vc/aae/envelope/{ref}", AgentKey, cheap, s.enforcement.Envelope},
		{post, "/vc/aae/evaluate", OptionalKey, costly, s.enforcement.Evaluate},
		{get, "/vc/aae/verdict/{id}", Public, cheap, s.enforcement.Verdict},
		{get, "/vc/aae/denials/{did}", AgentKey, cheap, s.enforcement.Private(store.Denials)},
		{post, "/vc/ipr/submit", ReporterKey, costly, s.enforcement.AddReport},
		{get, "/vc/ipr/agent/{did}", AgentKey, cheap, s.enforcement.Private(store.Reports)},

		{post, "/guard/api/action/check", AgentKey, costly, s.enforcement.CheckAction},
		{get, "/guard/api/action/warnings/{did}", AgentKey, cheap, s.enforcement.Private(store.Warnings)},
		{post, "/guard/api/graph/edge", AgentKey, costly, s.scores.AddEdge},
		{get, "/guard/api/graph/score/{from_did}/{to_did}", AgentKey, costly, s.scores.GraphScore},
		{get, "/guard/api/graph/neighbours/{did}", AgentKey, costly, s.scores.Neighbours},
		{get, "/guard/api/graph/stats", AgentKey, cheap, s.scores.GraphStats},
		{post, "/guard/api/flags", ReporterKey, costly, s.flags.AddFlag},
		{get, "/guard/api/flags", Public, cheap, s.flags.Flags},
		{get, "/guard/api/flags/track-record", Public, costly, s.flags.TrackRecord},
		{post, "/guard/api/outcomes", ReporterKey, costly, s.flags.AddOutcome},
		{get, "/guard/api/outcomes", Public, cheap, s.flags.Outcomes},
	}
}
