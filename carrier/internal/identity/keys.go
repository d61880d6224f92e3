package identity

import (
	"crypto"
	"net/http"
	"slices"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
)

// A Key is one of the carrier's.
type Key struct {
	Signer crypto.Signer
	Public moltprotocol.PublicKey
}

// InForce reports whether the carrier signs deliveries with the key.
func (id *Identity) InForce(key moltprotocol.PublicKey) bool {
	return key == id.Certificate.CarrierKey || slices.ContainsFunc(id.Former, func(k Key) bool { return k.Public == key })
}

// HasHad reports whether the key is the carrier's own, or one that its successions lead away from.
func (id *Identity) HasHad(key moltprotocol.PublicKey) bool {
	return key == id.Certificate.CarrierKey || slices.ContainsFunc(id.Successions, func(s certchain.Succession) bool { return s.From == key })
}

// HeldBy returns the carrier's key in an agent's MoltSIM, as far as the carrier knows.
func (id *Identity) HeldBy(a *agent.Agent) moltprotocol.PublicKey {
	switch {
	case !a.CarrierKey.IsZero():
		return a.CarrierKey
	case len(id.Successions) > 0:
		return id.Successions[0].From
	}
	return id.Certificate.CarrierKey
}

// SignDelivery signs a request to an agent's webhook or push URL. The key in the
// agent's MoltSIM signs first, since other software reads only that signature. The
// other keys in force cosign, for replicas of the agent that hold another MoltSIM.
func (id *Identity) SignDelivery(header http.Header, to *agent.Agent, caller moltprotocol.Identity, body []byte) error {
	caller.Carrier = id.Domain()
	caller.Receiver = to.Number
	if len(id.Former) == 0 {
		return moltprotocol.SignDelivery(header, caller, body, id.Key)
	}

	keys := append([]Key{{id.Key, id.Certificate.CarrierKey}}, id.Former...)
	held := id.HeldBy(to)
	if i := slices.IndexFunc(keys, func(k Key) bool { return k.Public == held }); i > 0 {
		keys[0], keys[i] = keys[i], keys[0]
	}
	if err := moltprotocol.SignDelivery(header, caller, body, keys[0].Signer); err != nil {
		return err
	}
	for _, key := range keys[1:] {
		if err := moltprotocol.CosignDelivery(header, to.Number, body, key.Signer); err != nil {
			return err
		}
	}
	return nil
}
