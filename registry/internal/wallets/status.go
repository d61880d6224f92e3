package wallets

import (
	"context"
	"encoding/json"
	"strings"

	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/wire"
)

// A walletAnswer is signed, since it ties an address to a DID.
type walletAnswer struct {
	wire.SignedAnswer
	Wallet     string   `json:"wallet"`
	Registered bool     `json:"registered"`
	DID        *string  `json:"did"`
	TrustScore *float64 `json:"trust_score"`
	// ShadowScore is 0 for a wallet that has a DID. The authors' MPP middleware
	// takes any other in place of the trust score.
	ShadowScore float64 `json:"shadow_score"`
	TxCount     int     `json:"tx_count"`
	TotalUSDC   float64 `json:"total_usdc"`
}

// Status serves GET /wallet/{address}.
func (h *Handlers) Status(c *api.Call) (any, error) {
	answer, err := h.describe(c, c.Path("address"))
	if err != nil {
		return nil, err
	}
	return h.Sign(answer)
}

// Score serves the route that the authors' x402 middleware asks. That lets a
// payer pass on any refusal, so a wrong checksum is no reason for one here, and a
// withheld score is 0.
func (h *Handlers) Score(c *api.Call) (any, error) {
	address := c.Path("address")
	if strings.HasPrefix(address, "0x") {
		address = strings.ToLower(address)
	}
	status, err := h.describe(c, address)
	if err != nil {
		return nil, err
	}
	points := status.ShadowScore
	if status.TrustScore != nil {
		points = *status.TrustScore
	}
	return map[string]any{"wallet": status.Wallet, "did": status.DID, "score": points}, nil
}

func (h *Handlers) describe(c *api.Call, text string) (walletAnswer, error) {
	address, err := wire.ParseAnyAddress(text)
	if err != nil {
		return walletAnswer{}, err
	}
	answer := walletAnswer{SignedAnswer: wire.SignedAnswer{Type: wire.WalletAnswerType, CheckedAt: c.Now.Time}, Wallet: address}
	answer.TxCount, answer.TotalUSDC, err = h.activity(c.Ctx, address)
	if err != nil {
		return walletAnswer{}, api.Fault(err)
	}
	bound, err := h.Store.WalletAt(c.Ctx, address)
	answer.Registered, err = api.Exists(err)
	if err != nil {
		return walletAnswer{}, err
	}
	if !answer.Registered {
		answer.ShadowScore = score.Shadow(answer.TxCount, answer.TotalUSDC)
		return answer, nil
	}
	signed, err := h.Scores.Signed(c, bound.DID)
	if err != nil {
		return walletAnswer{}, err
	}
	err = json.Unmarshal(signed, &answer) // its did and trust_score
	return answer, err
}

// activity adds what the host knows of a wallet's payments to the transfers that were read.
func (h *Handlers) activity(ctx context.Context, address string) (transactions int, usdc float64, err error) {
	transactions, usdc, err = h.Store.Transfers(ctx, address)
	if err != nil || h.Config.Payments == nil {
		return transactions, usdc, err
	}
	moreTransactions, moreUSDC, err := h.Config.Payments(ctx, address)
	return transactions + moreTransactions, usdc + moreUSDC, err
}
