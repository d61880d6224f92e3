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
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/ledger"
)

// Config is registry.Config once it has been checked and given its defaults.
// The fields that the two share are described there.
type Config struct {
	DB        *sql.DB
	URL       string
	Publisher ledger.Publisher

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

// A StakeKeeper is registry.StakeKeeper in the store's terms. Held fails with
// store.ErrNotFound if there is no such deposit.
type StakeKeeper interface {
	Held(ctx context.Context, did, reference string) (amount string, err error)
	Return(ctx context.Context, stake store.Stake) error
	Forfeit(ctx context.Context, stake store.Stake) error
}
