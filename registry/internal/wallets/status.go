package wallets

import (
	"encoding/json"

	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/wire"
)

// A walletAnswer is signed, since it ties an address to a DID.
type walletAnswer struct {
	wire.SignedAnswer
	Wallet      string   `json:"wallet"`
	Registered  bool     `json:"registered"`
	DID         *string  `json:"did"`
	TrustScore  *float64 `json:"trust_score"`
	ShadowScore float64  `json:"shadow_score"`
	TxCount     int      `json:"tx_count"`
	TotalUSDC   float64  `json:"total_usdc"`
}

// Status serves GET /wallet/{address}.
func (h *Handlers) Status(c *api.Call) (any, error) {
	address, err := wire.ParseAnyAddress(c.Path("address"))
	if err != nil {
		return nil, err
	}
	answer := walletAnswer{SignedAnswer: wire.SignedAnswer{Type: wire.WalletAnswerType, CheckedAt: c.Now.Time}, Wallet: address}
	if h.Config.Payments != nil {
		if answer.TxCount, answer.TotalUSDC, err = h.Config.Payments(c.Ctx, address); err != nil {
			return nil, api.Fault(err)
		}
	}
	answer.ShadowScore = score.Shadow(answer.TxCount, answer.TotalUSDC)
	bound, err := h.Store.WalletAt(c.Ctx, address)
	if answer.Registered, err = api.Exists(err); err != nil {
		return nil, err
	}
	if answer.Registered {
		signed, err := h.Scores.Signed(c, bound.DID)
		if err != nil {
			return nil, err
		}
		if err := json.Unmarshal(signed, &answer); err != nil { // its did and trust_score
			return nil, err
		}
	}
	return h.Sign(answer)
}
