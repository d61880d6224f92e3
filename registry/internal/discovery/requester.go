package discovery

import (
	"cmp"
	"encoding/json"
	"slices"

	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/registry/internal/api"
)

const requesterHeader = "X-MolTrust-DID"

// A requesterCheck answers the metadata of §8.8. The requester's DID is only a claim, so
// the check says how that DID stands and not who has sent the message.
type requesterCheck struct {
	DID      string  `json:"requester_did"`
	MinScore float64 `json:"min_score"`
	Accepted bool    `json:"accepted"`
	// PaymentReady means that the DID is accepted and has a wallet.
	PaymentReady bool `json:"payment_ready"`
	// Score is the signed one. It is null for a DID that is unknown or deactivated.
	Score json.RawMessage `json:"score"`
}

// readRequester returns the check that a send asks for, or nil. It reads the metadata of
// both the params and the message, and the higher of two minimums holds.
func readRequester(c *api.Call, send a2a.Send) (*requesterCheck, error) {
	var minimums []float64
	var ids []string
	for _, metadata := range []a2a.Object{send.Metadata, send.Message.Metadata} {
		if metadata == nil {
			continue
		}
		var asked struct {
			MinScore json.RawMessage `json:"moltrust_min_score"`
			DID      string          `json:"moltrust_requester_did"`
		}
		if err := strictjson.Unmarshal(metadata, &asked); err != nil {
			return nil, api.Malformed.Errorf("the metadata: %v", err)
		}
		if asked.MinScore != nil {
			least := -1.0 // which null leaves as it is
			if json.Unmarshal(asked.MinScore, &least) != nil || least < 0 || least > 100 {
				return nil, api.Malformed.Errorf("moltrust_min_score must be a number from 0 to 100")
			}
			minimums = append(minimums, least)
		}
		if asked.DID != "" {
			ids = append(ids, asked.DID)
		}
	}
	if minimums == nil {
		return nil, nil
	}
	ids = slices.Compact(append(ids, c.Request.Header.Values(requesterHeader)...))
	if len(ids) != 1 {
		return nil, api.Malformed.Errorf("moltrust_min_score needs one requester, in moltrust_requester_did or %s", requesterHeader)
	}
	return &requesterCheck{DID: ids[0], MinScore: slices.Max(minimums)}, api.CheckDID("the requester", ids[0])
}

// decide fills in the check. A DID without a score meets no minimum, not even 0.
func (h *Handlers) decide(c *api.Call, check *requesterCheck) error {
	signed, result, err := h.scoreOf(c, check.DID)
	if api.Refusal(err) != nil {
		return nil //nolint:nilerr // an unknown or deactivated DID fails the check
	}
	wallets, walletsErr := h.Store.Wallets(c.Ctx, check.DID)
	if err := cmp.Or(err, walletsErr); err != nil {
		return err
	}
	check.Score = signed
	check.Accepted = !result.Withheld && result.Score >= check.MinScore
	check.PaymentReady = check.Accepted && len(wallets) > 0
	return nil
}
