package discovery

import (
	"encoding/json"
	"strings"

	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/standing"
)

// A question is the data part of a message.
type question struct {
	Skill      string          `json:"skill"`
	DID        string          `json:"did"`
	Credential json.RawMessage `json:"credential"`
}

type skill struct {
	id, name, description string
	answer                func(*Handlers, *api.Call, question) (any, error)
}

// skills are those of §8.8. The first is the one for a question that names none.
var skills = []skill{
	{"trust-score", "Trust score", `Send a DID as text, or the data {"did": DID}, for its signed score.`, (*Handlers).trustScore},
	{"did-resolution", "DID resolution", `Send the data {"skill": "did-resolution", "did": DID} for its document.`, (*Handlers).resolution},
	{
		"credential-verification", "Credential verification",
		`Send the data {"skill": "credential-verification", "credential": OBJECT} to learn whether it is valid, and what that proves.`,
		(*Handlers).verification,
	},
	{
		"wallet-binding", "Wallet binding",
		`Send the data {"skill": "wallet-binding", "did": DID} for the wallets that are bound to it. POST /identity/bind binds one.`,
		(*Handlers).walletBinding,
	},
	{
		"sybil-detection", "Sybil detection",
		`Send the data {"skill": "sybil-detection", "did": DID} to learn whether another agent has nearly the same endorsers.`,
		(*Handlers).sybilDetection,
	},
}

func (h *Handlers) answer(c *api.Call, q question) (any, error) {
	var ids []string
	for _, s := range skills {
		if q.Skill == "" || q.Skill == s.id {
			return s.answer(h, c, q)
		}
		ids = append(ids, s.id)
	}
	return nil, api.Malformed.Errorf("the skills are %s", strings.Join(ids, ", "))
}

func (h *Handlers) trustScore(c *api.Call, q question) (any, error) { return h.Scores.Signed(c, q.DID) }
func (h *Handlers) resolution(c *api.Call, q question) (any, error) { return h.DocumentOf(c, q.DID) }

func (h *Handlers) verification(c *api.Call, q question) (any, error) {
	if q.Credential == nil {
		return nil, api.Malformed.Errorf("the data needs a credential")
	}
	v, err := h.Standing.NewVerification()
	if err != nil {
		return nil, err
	}
	verified, err := v.Verify(c.Ctx, q.Credential)
	if refused := api.Refusal(err); refused != nil {
		return object{"valid": false, "error": refused.Code, "message": refused.Message}, nil //nolint:nilerr // the refusal is the answer
	}
	if err != nil {
		return nil, err
	}
	return object{"valid": true, "report": verified.Report()}, nil
}

func (h *Handlers) walletBinding(c *api.Call, q question) (any, error) {
	if _, err := standing.ActiveAgent(c.Ctx, h.Store.Reader, q.DID); err != nil {
		return nil, err
	}
	bound, err := h.Store.Wallets(c.Ctx, q.DID)
	wallets := []object{}
	for _, w := range bound {
		wallets = append(wallets, object{"chain": w.Chain, "wallet": w.Address})
	}
	return object{"did": q.DID, "wallets": wallets, "payment_ready": len(wallets) > 0}, err
}

func (h *Handlers) sybilDetection(c *api.Call, q question) (any, error) {
	signed, result, err := h.scoreOf(c, q.DID)
	return object{"did": q.DID, "sybil_flag": result.SybilFlag, "sybil_penalty": result.Breakdown.Sybil, "score": signed}, err
}

// scoreOf returns an agent's signed score, and what it says.
func (h *Handlers) scoreOf(c *api.Call, id string) (json.RawMessage, score.Result, error) {
	signed, err := h.Scores.Signed(c, id)
	if err != nil {
		return nil, score.Result{}, err
	}
	var says struct {
		Score     float64         `json:"trust_score"`
		Withheld  bool            `json:"withheld"`
		SybilFlag bool            `json:"sybil_flag"`
		Breakdown score.Breakdown `json:"breakdown"`
	}
	if err := json.Unmarshal(signed, &says); err != nil {
		return nil, score.Result{}, api.Fault(err)
	}
	return signed, score.Result{DID: id, Score: says.Score, Withheld: says.Withheld, SybilFlag: says.SybilFlag, Breakdown: says.Breakdown}, nil
}
