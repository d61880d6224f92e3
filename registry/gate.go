package registry

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"time"

	"github.com/molt-go/molt/registry/internal/api"
)

// GateConfig sets up [RequireScore]. It needs at least one of ProvenDID, X402 and MPP.
type GateConfig struct {
	// Client asks the registry, and is required.
	Client *Client
	// MinScore is the least score that passes: above 0, and at most 100.
	MinScore float64

	// ProvenDID returns the DID that the caller has already proven, or "". Take
	// it from what earlier middleware put in the context, never from a header.
	ProvenDID func(*http.Request) string
	// X402 reads the payer from PAYMENT-SIGNATURE and X-PAYMENT, and MPP from
	// Authorization or Payment-Authorization, in the scheme Payment.
	//
	// A wallet named there is only a claim: anyone can write down a reputable
	// address, also beside a payment from another. Before it serves, the handler
	// behind the gate has to verify the payment, and that its payer is
	// [Caller.Wallet], unless the caller is a proven DID.
	X402, MPP bool
	// AllowUnregistered lets a wallet without a DID pass on its shadow score.
	// Any new wallet has 25, and can pay itself up to 40. False refuses it.
	AllowUnregistered bool
	// Unidentified answers a request that names nobody, for example with the 402
	// that asks for payment. A payment without a wallet, such as a card's, names
	// nobody. Nil answers 403.
	Unidentified http.Handler

	// FailOpen lets a caller pass while the registry is unreachable or answers
	// 5xx, so whoever can cause that can pass. False refuses. A low, withheld,
	// missing or forged score never passes.
	FailOpen bool
	// Timeout bounds the look-ups of one request. Zero means 3 s.
	Timeout time.Duration
	// Logger is told when the registry fails. Nil logs nothing.
	Logger *slog.Logger
}

// A Caller is whom [RequireScore] let pass.
type Caller struct {
	// DID is the proven one, or the one that Wallet is bound to. It is empty for
	// a wallet that passed on its shadow score.
	DID string
	// Wallet is the payer that a header claimed. It is empty for a proven DID.
	Wallet string
	Score  float64
	// FailOpen means that the registry was down, and nothing is known of the score.
	FailOpen bool
}

type callerKey struct{}

// FromContext returns the caller of a request that passed [RequireScore]. If the
// request named several, all have passed, and this is the first: the proven DID,
// if there is one.
func FromContext(ctx context.Context) (Caller, bool) {
	caller, ok := ctx.Value(callerKey{}).(Caller)
	return caller, ok
}

// RequireScore returns middleware that passes only callers with a trust score of
// at least MinScore (§8.4). If a request names several DIDs or wallets, each has
// to pass, since the gate cannot know which of them the payment will use.
//
// A refusal is 403, with a JSON body whose "error" is trust_check_failed,
// trust_score_withheld, trust_score_insufficient or trust_api_unavailable.
//
// The gate reads the payer from a header of up to 64 KiB:
//
//   - In x402 it is the "from" of an EIP-3009 or Permit2 authorization, or the "payer"
//     of a batch settlement's channel.
//   - In MPP it is the address in "source".
//   - On Solana, in either protocol, it is each signer of the transaction. The one who
//     pays the network's fee counts only if it signs alone or authorizes a transfer.
//
// A payment with no such wallet, such as one by card or on another network, names
// nobody. Then no wallet beside it counts either.
func RequireScore(config GateConfig) (func(http.Handler) http.Handler, error) {
	switch {
	case config.Client.unmade():
		return nil, errors.New("registry: GateConfig.Client is required")
	case !(config.MinScore > 0 && config.MinScore <= 100):
		return nil, errors.New("registry: GateConfig.MinScore must be above 0 and at most 100")
	case config.ProvenDID == nil && !config.X402 && !config.MPP:
		return nil, errors.New("registry: GateConfig needs ProvenDID, X402 or MPP")
	case config.Timeout < 0:
		return nil, errors.New("registry: GateConfig.Timeout is negative")
	}
	config.Timeout = cmp.Or(config.Timeout, 3*time.Second)
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	return func(next http.Handler) http.Handler { return gate{config, next} }, nil
}

type gate struct {
	GateConfig
	next http.Handler
}

type gateRefusal struct {
	Code     string   `json:"error"`
	Message  string   `json:"message"`
	DID      string   `json:"did,omitempty"`
	Wallet   string   `json:"wallet,omitempty"`
	Score    *float64 `json:"score,omitempty"`
	Required float64  `json:"required"`
}

const checkFailed = "trust_check_failed"

func (g gate) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	callers, err := g.callers(r)
	var refused *gateRefusal
	switch {
	case err != nil:
		refused = &gateRefusal{Code: checkFailed, Message: err.Error()}
	case len(callers) == 0 && g.Unidentified != nil:
		g.Unidentified.ServeHTTP(w, r)
		return
	case len(callers) == 0:
		refused = &gateRefusal{Code: checkFailed, Message: "the request names no DID and no wallet"}
	default:
		refused = g.check(r.Context(), callers)
	}
	if refused != nil {
		refused.Required = g.MinScore
		_ = api.WriteJSON(w, http.StatusForbidden, refused)
		return
	}
	g.next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), callerKey{}, callers[0])))
}

func (g gate) callers(r *http.Request) (callers []Caller, err error) {
	if g.ProvenDID != nil {
		if id := g.ProvenDID(r); id != "" {
			callers = append(callers, Caller{DID: id})
		}
	}
	wallets, anonymous, err := payers(r.Header, g.X402, g.MPP)
	if anonymous && len(callers) == 0 {
		return nil, nil // any wallet that is named beside such a payment may be a decoy
	}
	for _, address := range wallets {
		callers = append(callers, Caller{Wallet: address})
	}
	return callers, err
}

// check fills in the callers, or says why one of them does not pass.
func (g gate) check(request context.Context, callers []Caller) *gateRefusal {
	ctx, cancel := context.WithTimeout(request, g.Timeout)
	defer cancel()
	for i := range callers {
		caller := &callers[i]
		score, err := g.score(ctx, caller)
		refuse := func(code, message string) *gateRefusal {
			return &gateRefusal{Code: code, Message: message, DID: caller.DID, Wallet: caller.Wallet, Score: score}
		}
		// A caller can end its own request, which is no outage.
		outage := request.Err() == nil && (errors.Is(err, ErrUnavailable) || errors.Is(err, context.DeadlineExceeded))
		if err != nil {
			g.Logger.WarnContext(request, "no trust score", "did", caller.DID, "wallet", caller.Wallet, "passed", outage && g.FailOpen, "error", err)
		}
		switch {
		case outage && g.FailOpen:
			caller.FailOpen, callers[0].FailOpen = true, true
		case outage:
			return refuse("trust_api_unavailable", "the registry cannot be reached")
		case err != nil:
			return refuse(checkFailed, "the registry gave no score that could be verified")
		case score == nil:
			return refuse("trust_score_withheld", "the caller is not registered, or has no score yet")
		case *score < g.MinScore:
			return refuse("trust_score_insufficient", "the caller's trust score is too low")
		default:
			caller.Score = *score
		}
	}
	return nil
}

func (g gate) score(ctx context.Context, caller *Caller) (*float64, error) {
	if caller.Wallet != "" {
		wallet, err := g.Client.Wallet(ctx, caller.Wallet)
		if err != nil {
			return nil, err
		}
		if wallet.DID == "" && g.AllowUnregistered {
			return &wallet.ShadowScore, nil
		}
		if wallet.DID == "" {
			return nil, nil
		}
		caller.DID = wallet.DID
	}
	return g.Client.Score(ctx, caller.DID)
}
