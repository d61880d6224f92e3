package registry

import (
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"net/netip"
	"net/url"
	"strings"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/store"
)

const challengeScope = "possession"

// possessionMessage names its purpose, and the URL that the agent believes it is
// talking to. Otherwise anyone who may challenge an agent (§3.1), or any other
// registry, could pass on our challenge and get the agent's API key.
func possessionMessage(audience, id, challenge string) []byte {
	return []byte("moltrust-possession/v1\n" + audience + "\n" + id + "\n" + challenge)
}

// isAudience lets a registry on loopback go by any name there. For any other,
// that would let a server on the agent's own machine pass on our challenge.
func (r *Registry) isAudience(audience string) bool {
	return audience == r.config.URL || onLoopback(audience) && onLoopback(r.config.URL)
}

func onLoopback(address string) bool {
	u, err := url.Parse(address)
	if err != nil {
		return false
	}
	addr, _ := netip.ParseAddr(u.Hostname())
	return addr.IsLoopback() || u.Hostname() == "localhost"
}

type challengeAnswer struct {
	Challenge string `json:"challenge"`
	Audience  string `json:"audience"`
	ExpiresIn int    `json:"expires_in"`
}

func (r *Registry) challenge(c *call) (any, error) {
	nonce := newNonce(c)
	return challengeAnswer{nonce.Value, r.config.URL, int(nonceLife.Seconds())},
		r.write(c.ctx, func(w *store.Writer) error { return w.AddNonce(c.ctx, challengeScope, nonce) })
}

// A possession proves that the sender holds a private key.
type possession struct {
	Challenge string `json:"challenge,omitempty"`
	Signature string `json:"signature,omitempty"`
	Audience  string `json:"audience,omitempty"`
}

func (r *Registry) prove(c *call, w *store.Writer, p possession, id string, key ed25519.PublicKey) error {
	if err := cmp.Or(requireText("challenge", p.Challenge, maxNameBytes), requireText("signature", p.Signature, maxNameBytes)); err != nil {
		return err
	}
	signature, err := base64.RawURLEncoding.Strict().DecodeString(p.Signature)
	if err != nil {
		return malformed.errorf("signature must be unpadded base64url")
	}
	audience := cmp.Or(p.Audience, r.config.URL)
	if !r.isAudience(audience) {
		return badSignature.errorf("the signature is for %.200q, and this registry is %s", audience, r.config.URL)
	}
	if !ed25519.Verify(key, possessionMessage(audience, id, p.Challenge), signature) {
		return badSignature.errorf("the signature over the challenge is not by the key of %s", id)
	}
	return spendNonce(c, w, challengeScope, p.Challenge)
}

// parsePublicKey reads the DID method's base64url, and the hosted service's hex.
func parsePublicKey(name, text string) (ed25519.PublicKey, error) {
	key, err := base64.RawURLEncoding.Strict().DecodeString(strings.TrimSuffix(text, "="))
	if len(text) == 2*ed25519.PublicKeySize {
		key, err = hex.DecodeString(text)
	}
	if err != nil {
		return nil, malformed.errorf("%s must be the 32 bytes of an Ed25519 key, in base64url or hex", name)
	}
	if err := edkey.Check(key); err != nil {
		return nil, malformed.errorf("%s: %v", name, err)
	}
	return key, nil
}

type registration struct {
	DisplayName string `json:"display_name"`
	Platform    string `json:"platform"`
	PublicKey   string `json:"public_key"`
	possession
	Credentials []json.RawMessage `json:"credentials,omitempty"`
	Bootstrap   *float64          `json:"bootstrap_weight,omitempty"`
}

// A registered is the one answer that holds an API key.
type registered struct {
	Agent
	APIKey string `json:"api_key"`
}

func newAPIKey() string { return "mt_" + rand.Text() + rand.Text() }

func (r *Registry) register(c *call) (any, error) {
	var request registration
	if err := c.decode(&request); err != nil {
		return nil, err
	}
	key, err := parsePublicKey("public_key", request.PublicKey)
	if err != nil {
		return nil, err
	}
	v, err := r.newVerification()
	if err != nil {
		return nil, err
	}
	agent, err := r.newAgent(c, v, &request, key)
	if err != nil {
		return nil, err
	}
	apiKey := newAPIKey()
	agent.APIKeyHash = hashKey(apiKey)
	err = r.write(c.ctx, func(w *store.Writer) error {
		if err := v.stillHolds(c, w); err != nil {
			return err
		}
		if agent.Proven {
			if err := r.prove(c, w, request.possession, agent.DID, key); err != nil {
				return err
			}
		}
		if agent.Parent != "" {
			if err := addChain(c, w, &agent, request.Credentials); err != nil {
				return err
			}
		}
		if err := w.AddAgent(c.ctx, agent); err != nil {
			return about(err, "%s; /identity/api-key replaces its API key", agent.DID)
		}
		return queueAnchor(c, w, anchor.EventAgentRegistration, agent.DID, agent.Document)
	})
	_, answer := agentItem(agent)
	return registered{answer, apiKey}, err
}

// newAgent checks all of a registration that needs no lock.
func (r *Registry) newAgent(c *call, v verification, request *registration, key ed25519.PublicKey) (agent store.Agent, err error) {
	agent = store.Agent{DisplayName: request.DisplayName, Platform: request.Platform, Proven: request.possession != possession{}, RegisteredAt: c.now}
	if agent.DID, err = did.Derive(key); err != nil {
		return agent, err
	}
	if err := cmp.Or(checkText("display_name", agent.DisplayName, maxNameBytes), checkText("platform", agent.Platform, maxNameBytes)); err != nil {
		return agent, err
	}
	if agent.DID == r.document.ID || key.Equal(r.config.Signer.Public()) {
		return agent, duplicate.errorf("that is the operator's key")
	}
	if !agent.Proven && (r.config.RequireProof || len(request.Credentials) > 0) {
		return agent, unauthenticated.errorf("this registration needs proof of possession: sign a challenge from /identity/register-challenge")
	}
	if request.Bootstrap != nil {
		if !c.operator {
			return agent, forbidden.errorf("only the operator gives a bootstrap_weight")
		}
		if err := checkBootstrap(request.Bootstrap); err != nil {
			return agent, err
		}
		agent.Bootstrap = *request.Bootstrap
	}
	document, err := did.NewDocument(agent.DID, key)
	if err != nil {
		return agent, err
	}
	document.Created = c.now.Time
	if len(request.Credentials) > 0 {
		if agent.Principal, agent.Parent, err = verifyChain(c, v, agent.DID, request.Credentials); err != nil {
			return agent, err
		}
		document.Controllers = []string{agent.Principal}
	}
	agent.Document, err = document.MarshalJSON()
	return agent, err
}

// verifyChain checks a sub-agent's credentials, from the principal's down (§12.3).
func verifyChain(c *call, v verification, id string, chain []json.RawMessage) (principal, parent string, err error) {
	if len(chain) > artifact.MaxChainLength {
		return "", "", forbidden.errorf("a chain has at most %d credentials", artifact.MaxChainLength)
	}
	for _, credential := range chain {
		if len(credential) > maxArtifactBytes {
			return "", "", tooLarge.errorf("a credential is over %d bytes", maxArtifactBytes)
		}
	}
	root, err := v.VerifyAuthorization(c.ctx, chain[0])
	if err != nil {
		return "", "", err
	}
	leaf, err := v.VerifyAuthorization(c.ctx, chain[len(chain)-1])
	if err != nil {
		return "", "", err
	}
	principal, grant := root.Claims().Issuer, leaf.Claims()
	// Only parentage is at stake here. An embedded envelope binds where the agent acts.
	_, err = v.VerifyChain(c.ctx, chain, artifact.Request{
		Principal: principal, Agent: id, Action: grant.Actions[0], Vertical: grant.Vertical, IgnoreEnvelopes: true,
	})
	return principal, grant.Issuer, err
}

// addChain stores a sub-agent's credentials, and flags it if its principal or parent is in breach.
func addChain(c *call, w *store.Writer, agent *store.Agent, credentials []json.RawMessage) error {
	// Otherwise a sub-agent could pose as a root, and shed its principal's record and the depth limit.
	root, err := w.Agent(c.ctx, agent.Principal)
	if _, err := exists(err); err != nil {
		return err
	}
	if root.Principal != "" {
		return forbidden.errorf("%s is a sub-agent, so the chain has to begin at its principal %s", root.DID, root.Principal)
	}
	for _, above := range []string{agent.Principal, agent.Parent} {
		n, err := w.Unresolved(c.ctx, above)
		if err != nil {
			return err
		}
		agent.Flagged = agent.Flagged || n > 0
	}
	return about(addRecord(c.ctx, w, store.Chains, agent.DID, agent.DID, c.now, credentials), "%s", agent.DID)
}

type keyReplacement struct {
	DID string `json:"did"`
	possession
}

// replaceAPIKey needs the private key. That alone is enough only if the first API
// key may be a stranger's, or may have been lost on its way. Otherwise the thief
// of a private key would gain the second thing that a rotation needs.
func (r *Registry) replaceAPIKey(c *call) (any, error) {
	var request keyReplacement
	if err := c.decode(&request); err != nil {
		return nil, err
	}
	answer := &registered{APIKey: newAPIKey()}
	return answer, r.write(c.ctx, func(w *store.Writer) error {
		agent, err := activeAgent(c.ctx, w.Reader, request.DID)
		if err != nil {
			return err
		}
		if agent.Proven && c.now.Sub(agent.RegisteredAt.Time) >= nonceLife {
			if err := c.actsFor(agent.DID); err != nil {
				return err
			}
		}
		document, err := did.ParseDocument(agent.Document)
		if err != nil {
			return ownFault{err}
		}
		if err := r.prove(c, w, request.possession, agent.DID, document.Keys[len(document.Keys)-1].Public); err != nil {
			return err
		}
		if !agent.Proven && c.agent != agent.DID { // the old API key may have been a stranger's
			if err := unlink(c, w, agent.DID); err != nil {
				return err
			}
			if err := w.DropEdges(c.ctx, agent.DID); err != nil {
				return err
			}
		}
		agent.Proven = true
		_, answer.Agent = agentItem(agent)
		return w.SetAPIKey(c.ctx, agent.DID, hashKey(answer.APIKey))
	})
}
