package wallets

import (
	"cmp"
	"encoding/json"
	"slices"
	"strings"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
	"github.com/molt-go/molt/registry/wallet"
)

const (
	maxBridges = 32 // of one agent
	maxImports = 32
)

func bridgeOf(b store.Bridge) wire.Bridge {
	return wire.Bridge{ExternalDID: b.External, DID: b.DID, Basis: b.Basis, Chain: wallet.Chain(b.Chain), Address: b.Address, Label: b.Label, Platform: b.Platform}
}

func readBridge(c *api.Call) (b wire.BridgeRequest, err error) {
	if err := c.Decode(&b); err != nil {
		return b, err
	}
	b.DID = cmp.Or(b.DID, c.Agent)
	if strings.HasPrefix(b.ExternalDID, "did:moltrust:") {
		return b, api.Malformed.Errorf("external_did must be of another method than did:moltrust")
	}
	return b, cmp.Or(api.CheckDID("external_did", b.ExternalDID), api.CheckDID("moltrust_did", b.DID),
		api.CheckText("label", b.Label, wire.MaxNameBytes), api.CheckText("platform", b.Platform, wire.MaxNameBytes), c.ActsFor(b.DID))
}

// Bridge serves POST /identity/bridge.
func (h *Handlers) Bridge(c *api.Call) (any, error) {
	b, err := readBridge(c)
	if err != nil {
		return nil, err
	}
	if b.Chain, err = wallet.ParseChain(string(b.Chain)); err != nil {
		return nil, err
	}
	if b.Address, err = wallet.ParseAddress(b.Chain, b.Address); err != nil {
		return nil, err
	}
	if err := h.verify(c, b.Chain, b.Address, wallet.BridgeMessage(b.ExternalDID, b.DID), b.Proof); err != nil {
		return nil, err
	}
	return h.putBridge(c, b)
}

// BridgeSimple serves POST /identity/bridge-simple.
func (h *Handlers) BridgeSimple(c *api.Call) (any, error) {
	b, err := readBridge(c)
	if err != nil {
		return nil, err
	}
	b.Chain, b.Address = "", ""
	return h.putBridge(c, b)
}

func (h *Handlers) putBridge(c *api.Call, b wire.BridgeRequest) (any, error) {
	basis, err := h.bridgeBasis(c, b)
	if err != nil {
		return nil, err
	}
	next := store.Bridge{External: b.ExternalDID, DID: b.DID, Basis: basis, Chain: string(b.Chain), Address: b.Address, Label: b.Label, Platform: b.Platform}
	err = h.Store.Write(c.Ctx, func(w *store.Writer) error {
		wallets, err := w.Wallets(c.Ctx, b.DID)
		if err != nil {
			return err
		}
		if next.Address != "" && !slices.Contains(wallets, store.Wallet{DID: b.DID, Chain: next.Chain, Address: next.Address}) {
			return api.Forbidden.Errorf("%s is not bound to %s on %s", b.Address, b.DID, b.Chain)
		}
		if err := makeWay(c, w, &next); err != nil {
			return err
		}
		if err := w.PutBridge(c.Ctx, next); err != nil {
			return err
		}
		if bridges, err := w.Bridges(c.Ctx, b.DID); err != nil {
			return err
		} else if len(bridges) > maxBridges {
			return api.Conflict.Errorf("an agent has at most %d bridges", maxBridges)
		}
		return showLinks(c, w, b.DID)
	})
	return struct {
		Success bool `json:"success"`
		wire.Bridge
	}{true, bridgeOf(next)}, err
}

// makeWay deals with a bridge that the external DID has already. A mere claim
// never displaces another agent's, and never keeps out one with a better basis.
func makeWay(c *api.Call, w *store.Writer, next *store.Bridge) error {
	old, err := w.Bridge(c.Ctx, next.External)
	if taken, err := api.Exists(err); !taken {
		return err
	}
	if old.DID == next.DID {
		if next.Basis == wire.BasisClaimed && old.Basis == wire.BasisOperator {
			next.Basis = wire.BasisOperator
		}
		if next.Address == "" { // imports may rest on the wallet
			next.Chain, next.Address = old.Chain, old.Address
		}
		return nil
	}
	if next.Basis == wire.BasisClaimed {
		return api.Duplicate.Errorf("%s is bridged to %s already", old.External, old.DID)
	}
	if err := w.DropBridge(c.Ctx, old); err != nil {
		return err
	}
	return showLinks(c, w, old.DID)
}

func (h *Handlers) bridgeBasis(c *api.Call, b wire.BridgeRequest) (string, error) {
	agent, err := standing.ActiveAgent(c.Ctx, h.Store.Reader, b.DID)
	if err != nil {
		return "", err
	}
	if c.Operator && c.Agent == "" {
		return wire.BasisOperator, nil
	}
	// did:pkh:NAMESPACE:CHAIN:ADDRESS
	if parts := strings.Split(b.ExternalDID, ":"); len(parts) == 5 && parts[1] == "pkh" && b.Address != "" {
		if address, err := wallet.ParseAddress(b.Chain, parts[4]); err == nil && address == b.Address {
			return wire.BasisProven, nil
		}
	}
	// Only the key that the DID derives from was proven: a rotation shows no possession of the new one.
	own, err := did.ParseDocument(agent.Document)
	if err != nil {
		return "", api.Fault(err)
	}
	if asKey, _ := did.FromKey(own.Keys[0].Public); agent.Proven && len(own.Keys) == 1 && asKey == b.ExternalDID {
		return wire.BasisProven, nil
	}
	if external, err := did.Resolve(c.Ctx, h.Config.Resolver, b.ExternalDID); err == nil && !external.Deactivated && slices.Contains(external.AlsoKnownAs, b.DID) {
		return wire.BasisProven, nil
	}
	return wire.BasisClaimed, nil
}

// DropKeyBridge removes the bridge from the did:key of a key that is being
// retired, whose thief would otherwise go on passing for the agent.
func DropKeyBridge(c *api.Call, w *store.Writer, d *did.Document) error {
	asKey, err := did.FromKey(d.Keys[len(d.Keys)-1].Public)
	if err != nil {
		return api.Fault(err)
	}
	d.AlsoKnownAs = slices.DeleteFunc(d.AlsoKnownAs, func(id string) bool { return id == asKey })
	return w.DropBridge(c.Ctx, store.Bridge{External: asKey, DID: d.ID})
}

// ResolveExternal serves GET /identity/resolve-external/{did}.
func (h *Handlers) ResolveExternal(c *api.Call) (any, error) {
	bridge, err := h.Store.Bridge(c.Ctx, c.Path("did"))
	if err != nil {
		return nil, api.About(err, "bridge from %s", c.Path("did"))
	}
	agent, err := h.Store.Agent(c.Ctx, bridge.DID)
	return struct {
		wire.Bridge
		Document json.RawMessage `json:"document"`
	}{bridgeOf(bridge), agent.Document}, err
}
