package core

import (
	"context"
	"database/sql"
	"log/slog"
	"net/http"
	"net/netip"
	"time"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/flagscore"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/eth"
	"github.com/molt-go/molt/registry/internal/wire"
	"github.com/molt-go/molt/registry/internal/x402"
	"github.com/molt-go/molt/registry/ledger"
	"github.com/molt-go/molt/registry/wallet"
)

// Config is registry.Config once it has been checked and given its defaults.
// The fields that the two share are described there.
type Config struct {
	DB        *sql.DB
	URL       string
	Publisher ledger.Publisher

	FormerSenders   []string
	Fees            *x402.Seller
	Transfers       *Transfers
	ContractWallets map[wallet.Chain]wallet.Contracts

	// The hashes are nil where there is no such key.
	AdminKeyHash, ReporterKeyHash []byte
	RequireProof                  bool
	Enforce                       bool

	Resolver        did.Resolver
	KYCProviders    []string
	Organization    string
	ScoreOptions    []score.Option
	ChangeScoring   bool
	Stakes          StakeKeeper
	Settlements     flagscore.Source
	OnConfirmedFlag func(context.Context, flagscore.Flag, flagscore.Outcome) error
	AnchorFlagScore bool
	Payments        func(ctx context.Context, address string) (transactions int, totalUSDC float64, err error)

	Interval       time.Duration
	Retention      time.Duration
	DailyShare     int64
	MaxBodyBytes   int64
	NoRateLimit    bool
	TrustedProxies []netip.Prefix
	Clock          func() time.Time
	Logger         *slog.Logger

	// State counts what envelopes limit.
	State aae.State
	// Elsewhere asks the endpoints and status lists that credentials name.
	Elsewhere revocation.Source
	// Outbound is the client for addresses that someone else chose.
	Outbound *http.Client
	// OpenAPI is the description of the routes.
	OpenAPI string
}

// A StakeKeeper is registry.StakeKeeper in the handlers' terms. Where that fails
// with registry.ErrNotFound, this fails with store.ErrNotFound.
type StakeKeeper interface {
	Held(ctx context.Context, did, reference string) (amount string, err error)
	Return(ctx context.Context, stake wire.Stake) error
	Forfeit(ctx context.Context, stake wire.Stake) error
}

// A StakeWatcher is registry.StakeWatcher in the same terms.
type StakeWatcher interface {
	Inspect(ctx context.Context, reference string) (wire.Stake, error)
}

// Transfers is a checked registry.TransferConfig.
type Transfers struct {
	Chain      *eth.Chain
	Token      eth.Address
	Recipients []eth.Address
	FromBlock  uint64
}
