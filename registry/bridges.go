package registry

import (
	"cmp"
	"encoding/json"
	"slices"
	"strconv"
	"strings"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/wallet"
)

const (
	maxBridges = 32 // of one agent
	maxImports = 32

	basisClaimed  = "claimed"
	basisProven   = "proven"
	basisOperator = "operator"
)

// A Bridge links a DID of another ecosystem to an agent (§2.13).
type Bridge struct {
	ExternalDID string `json:"external_did"`
	DID         string `json:"moltrust_did"`
	// Basis says what speaks for the external DID's consent:
	//
	//   - "claimed": nothing. The agent says so, and a wallet's signature does not change that.
	//   - "proven": its document lists the agent in alsoKnownAs, it is the did:key
	//     of the agent's proven key, or the did:pkh of the wallet that signed.
	//   - "operator": the registry's operator vouches for it.
	Basis string `json:"basis"`
	// Chain and Address name the wallet that signed the link, if one did.
	Chain    wallet.Chain `json:"chain,omitempty"`
	Address  string       `json:"wallet_address,omitempty"`
	Label    string       `json:"label,omitempty"`
	Platform string       `json:"platform,omitempty"`
}

func bridgeOf(b store.Bridge) Bridge {
	return Bridge{b.External, b.DID, b.Basis, wallet.Chain(b.Chain), b.Address, b.Label, b.Platform}
}

type bridgeRequest struct {
	ExternalDID string       `json:"external_did"`
	DID         string       `json:"moltrust_did"`
	Proof       string       `json:"proof,omitempty"`
	Chain       wallet.Chain `json:"chain,omitempty"`
	Address     string       `json:"wallet_address,omitempty"`
	Label       string       `json:"label,omitempty"`
	Platform    string       `json:"platform,omitempty"`
}

func (c *call) readBridge() (b bridgeRequest, err error) {
	if err := c.decode(&b); err != nil {
		return b, err
	}
	b.DID = cmp.Or(b.DID, c.agent)
	if strings.HasPrefix(b.ExternalDID, "did:moltrust:") {
		return b, malformed.errorf("external_did must be of another method than did:moltrust")
	}
	return b, cmp.Or(checkDID("external_did", b.ExternalDID), checkDID("moltrust_did", b.DID),
		checkText("label", b.Label, maxNameBytes), checkText("platform", b.Platform, maxNameBytes), c.actsFor(b.DID))
}

func (r *Registry) bridge(c *call) (any, error) {
	b, err := c.readBridge()
	if err != nil {
		return nil, err
	}
	if b.Chain, err = wallet.ParseChain(string(b.Chain)); err != nil {
		return nil, err
	}
	if b.Address, err = wallet.ParseAddress(b.Chain, b.Address); err != nil {
		return nil, err
	}
	if err := wallet.Verify(b.Chain, b.Address, wallet.BridgeMessage(b.ExternalDID, b.DID), b.Proof); err != nil {
		return nil, err
	}
	return r.putBridge(c, b)
}

func (r *Registry) bridgeSimple(c *call) (any, error) {
	b, err := c.readBridge()
	if err != nil {
		return nil, err
	}
	b.Chain, b.Address = "", ""
	return r.putBridge(c, b)
}

func (r *Registry) putBridge(c *call, b bridgeRequest) (any, error) {
	basis, err := r.bridgeBasis(c, b)
	if err != nil {
		return nil, err
	}
	next := store.Bridge{External: b.ExternalDID, DID: b.DID, Basis: basis, Chain: string(b.Chain), Address: b.Address, Label: b.Label, Platform: b.Platform}
	err = r.write(c.ctx, func(w *store.Writer) error {
		wallets, err := w.Wallets(c.ctx, b.DID)
		if err != nil {
			return err
		}
		if next.Address != "" && !slices.Contains(wallets, store.Wallet{DID: b.DID, Chain: next.Chain, Address: next.Address}) {
			return forbidden.errorf("%s is not bound to %s on %s", b.Address, b.DID, b.Chain)
		}
		if err := makeWay(c, w, &next); err != nil {
			return err
		}
		if err := w.PutBridge(c.ctx, next); err != nil {
			return err
		}
		if bridges, err := w.Bridges(c.ctx, b.DID); err != nil {
			return err
		} else if len(bridges) > maxBridges {
			return conflict.errorf("an agent has at most %d bridges", maxBridges)
		}
		return showLinks(c, w, b.DID)
	})
	return struct {
		Success bool `json:"success"`
		Bridge
	}{true, bridgeOf(next)}, err
}

// makeWay deals with a bridge that the external DID has already. A mere claim
// never displaces another agent's, and never keeps out one with a better basis.
func makeWay(c *call, w *store.Writer, next *store.Bridge) error {
	old, err := w.Bridge(c.ctx, next.External)
	if taken, err := exists(err); !taken {
		return err
	}
	if old.DID == next.DID {
		if next.Basis == basisClaimed && old.Basis == basisOperator {
			next.Basis = basisOperator
		}
		if next.Address == "" { // imports may rest on the wallet
			next.Chain, next.Address = old.Chain, old.Address
		}
		return nil
	}
	if next.Basis == basisClaimed {
		return duplicate.errorf("%s is bridged to %s already", old.External, old.DID)
	}
	if err := w.DropBridge(c.ctx, old); err != nil {
		return err
	}
	return showLinks(c, w, old.DID)
}

func (r *Registry) bridgeBasis(c *call, b bridgeRequest) (string, error) {
	agent, err := activeAgent(c.ctx, r.store.Reader, b.DID)
	if err != nil {
		return "", err
	}
	if c.operator && c.agent == "" {
		return basisOperator, nil
	}
	// did:pkh:NAMESPACE:CHAIN:ADDRESS
	if parts := strings.Split(b.ExternalDID, ":"); len(parts) == 5 && parts[1] == "pkh" && b.Address != "" {
		if address, err := wallet.ParseAddress(b.Chain, parts[4]); err == nil && address == b.Address {
			return basisProven, nil
		}
	}
	// Only the key that the DID derives from was proven: a rotation shows no possession of the new one.
	own, err := did.ParseDocument(agent.Document)
	if err != nil {
		return "", ownFault{err}
	}
	if asKey, _ := did.FromKey(own.Keys[0].Public); agent.Proven && len(own.Keys) == 1 && asKey == b.ExternalDID {
		return basisProven, nil
	}
	if external, err := did.Resolve(c.ctx, r.config.Resolver, b.ExternalDID); err == nil && !external.Deactivated && slices.Contains(external.AlsoKnownAs, b.DID) {
		return basisProven, nil
	}
	return basisClaimed, nil
}

// dropKeyBridge removes the bridge from the did:key of a key that is being
// retired, whose thief would otherwise go on passing for the agent.
func dropKeyBridge(c *call, w *store.Writer, d *did.Document) error {
	asKey, err := did.FromKey(d.Keys[len(d.Keys)-1].Public)
	if err != nil {
		return ownFault{err}
	}
	d.AlsoKnownAs = slices.DeleteFunc(d.AlsoKnownAs, func(id string) bool { return id == asKey })
	return w.DropBridge(c.ctx, store.Bridge{External: asKey, DID: d.ID})
}

func (r *Registry) resolveExternal(c *call) (any, error) {
	bridge, err := r.store.Bridge(c.ctx, c.path("did"))
	if err != nil {
		return nil, about(err, "bridge from %s", c.path("did"))
	}
	agent, err := r.store.Agent(c.ctx, bridge.DID)
	return struct {
		Bridge
		Document json.RawMessage `json:"document"`
	}{bridgeOf(bridge), agent.Document}, err
}

type importRequest struct {
	DID         string          `json:"moltrust_did"`
	ExternalDID string          `json:"external_did"`
	Score       json.RawMessage `json:"external_score"` // as spelled, for the signed text
	System      string          `json:"external_system"`
	Proof       string          `json:"proof"`
}

func (r *Registry) importScore(c *call) (any, error) {
	var request importRequest
	if err := c.decode(&request); err != nil {
		return nil, err
	}
	value, err := strconv.ParseFloat(string(request.Score), 64)
	if err != nil || value < 0 || value > 1 {
		return nil, malformed.errorf("external_score must be a number from 0 to 1")
	}
	if err := cmp.Or(checkDID("moltrust_did", request.DID), checkDID("external_did", request.ExternalDID),
		requireText("external_system", request.System, maxNameBytes), c.actsFor(request.DID)); err != nil {
		return nil, err
	}
	// Scoring it alone both checks it and gives its worth under this registry's parameters.
	evidence := score.Import{Agent: request.DID, System: request.System, Score: value, ImportedAt: c.now.Time}
	worth, err := r.graph.Load().scores.Rescore(request.DID, []score.Evidence{evidence}, c.now.Time)
	if err != nil {
		return nil, err
	}
	mapped := score.Result{Score: worth.Breakdown.Imported}.Published()
	answer := map[string]any{"moltrust_did": request.DID, "external_score": value, "mapped_score": mapped, "source": request.System}
	return answer, r.write(c.ctx, func(w *store.Writer) error {
		bridge, err := w.Bridge(c.ctx, request.ExternalDID)
		if bridged, err := exists(err); err != nil {
			return err
		} else if !bridged || bridge.DID != request.DID || bridge.Address == "" {
			return forbidden.errorf("an import needs a bridge from %s to %s that a wallet signed", request.ExternalDID, request.DID)
		}
		message := wallet.ImportMessage(request.ExternalDID, request.DID, string(request.Score))
		if err := wallet.Verify(wallet.Chain(bridge.Chain), bridge.Address, message, request.Proof); err != nil {
			return err
		}
		if err := w.PutImport(c.ctx, store.Import{DID: request.DID, System: request.System, External: request.ExternalDID, Score: value, ReceivedAt: c.now}); err != nil {
			return err
		}
		imports, err := w.Imports(c.ctx, request.DID)
		if len(imports) > maxImports {
			return conflict.errorf("an agent imports from at most %d systems", maxImports)
		}
		return err
	})
}
