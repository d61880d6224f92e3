package registry

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/flagscore"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/fee"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/ledger"
	"github.com/molt-go/molt/registry/wallet"
)

// Config sets up a [Registry].
type Config struct {
	// DB is a SQLite or PostgreSQL database, and is required. Replicas share one
	// PostgreSQL. The caller closes it.
	DB *sql.DB
	// Signer is the operator's key and DID, and is required. A database belongs
	// to the first key that it is opened with, and to those that [OperatorKeys] adds.
	Signer *did.Signer
	// URL is where clients reach the registry, with any prefix that it is
	// mounted under. It is required, and is HTTPS, or HTTP to an address on
	// loopback or in AllowedNetworks. Credentials will name it, so keep it.
	URL string
	// Publisher takes the chain anchors. With none they wait in the database, and are
	// published once there is one. Those in a [ledger.Log] are published again
	// once there is a chain.
	Publisher ledger.Publisher
	// FormerSenders are wallets that sent chain anchors before the Publisher's. They
	// stay in the operator's DID document, so that their anchors keep verifying.
	FormerSenders []string

	// AdminKey is the operator's X-Admin-Key, of at least 16 characters. With
	// none, the operator's routes are open only to [Registry.Client].
	AdminKey string
	// ReporterKey is an X-Admin-Key that can only file Falco reports, flags and
	// outcomes. Empty means that there is none.
	ReporterKey string
	// RequireProof refuses to register a key whose possession is not proven.
	// False takes the DID method's plain request too, so that whoever knows an
	// unregistered public key can register it and hold its API key.
	RequireProof bool
	// Enforce answers a denied envelope with 403, and lets Sequential Action
	// Safety block. False is the advisory mode of §17.1: the same verdicts and
	// records, with status 200.
	Enforce bool

	// Resolver finds DIDs that are not registered here, such as a principal's.
	// Nil resolves did:key alone.
	Resolver did.Resolver
	// KYCProviders are the DIDs that kyc-providers.json lists, and whose Tier 0
	// credentials the registry stores.
	KYCProviders []string
	// Organization is the operator's name on the agent card. Empty means the host of URL.
	Organization string
	// ScoreOptions choose the scoring model, for example the trust anchors of
	// score.WithAnchors. With none it is the specification's, which new keys can game. A
	// database keeps the model that it is first opened with, and [New] fails with
	// [ErrScoringDiffers] for another.
	ScoreOptions []score.Option
	// ChangeScoring gives the database the model of ScoreOptions instead. Replicas
	// that are running follow at their next round of background work.
	ChangeScoring bool
	// Stakes holds deposits. With nil the registry takes none.
	Stakes StakeKeeper
	// Settlements judges open flags. With nil, outcomes have to be posted.
	Settlements flagscore.Source
	// OnConfirmedFlag is told, in the background, of each flag whose outcome is
	// CONFIRMED or PARTIAL (§11.4). It has 30 s. After an error or a crash it is told
	// again two minutes later, so it can hear of a flag twice. One replica gives each
	// notice. Give all the same function, since one without it stores an outcome in silence.
	OnConfirmedFlag func(context.Context, flagscore.Flag, flagscore.Outcome) error
	// AnchorFlagScore makes a chain anchor after each calendar quarter (§11.3), with an
	// id like "flagscore:2026-Q1". It records the FlagScore of all quarters as it stood at
	// that one's end. Trust anchors are another matter, and are set in ScoreOptions.
	AnchorFlagScore bool
	// Fees puts a price on chosen writes. With nil all are free.
	Fees *fee.Schedule
	// ContractWallets asks contract wallets about their signatures (EIP-1271),
	// each on its own chain. On a chain that it lacks, only keys can sign.
	ContractWallets map[wallet.Chain]wallet.Contracts
	// Transfers reads payments in USDC from a chain, for shadow scores and
	// MoltGraph. With nil none are read.
	Transfers *TransferConfig
	// Payments returns a wallet's activity beside Transfers, for its shadow
	// score. With nil there is none.
	Payments func(ctx context.Context, address string) (transactions int, totalUSDC float64, err error)

	// Interval is the pause between rounds of background work. Zero means 30 s.
	Interval time.Duration
	// Retention is how long behavioural records are kept: from 365 to 1,825
	// days (§14.4). Zero means the longest, and a negative value for ever.
	Retention time.Duration
	// DailyShare is how many bytes of evidence, envelopes and verdicts one agent may
	// add in a day, and how many it may ever add that retention does not delete. A key
	// that has not registered gets a 32nd, and the operator has no limit. Zero
	// means 32 MiB, and a negative value no limit.
	DailyShare int64
	// MaxBodyBytes bounds a request. Zero means 256 KiB.
	MaxBodyBytes int64
	// NoRateLimit lifts the limits on each address, which are 2,000 reads and
	// 100 writes a second, with bursts of 20,000 and 5,000.
	NoRateLimit bool
	// TrustedProxies may name the client in X-Forwarded-For. Nil trusts none.
	TrustedProxies []netip.Prefix
	// AllowedNetworks are private networks that the revocation endpoint of a
	// submitted credential may point into. Nil allows none.
	AllowedNetworks []netip.Prefix
	// Clock is [time.Now] if nil.
	Clock func() time.Time
	// Logger is told of faults, the operator's actions and wrong admin keys. Nil logs nothing.
	Logger *slog.Logger
}

const (
	day          = 24 * time.Hour
	minRetention = 365 * day
	maxRetention = 1825 * day
	minKeyLength = 16
)

func (c *Config) check() error {
	short := func(key string) bool { return key != "" && len(key) < minKeyLength }
	switch {
	case c.DB == nil:
		return errors.New("Config.DB is required")
	case c.Signer.DID() == "":
		return errors.New("Config.Signer is required")
	case short(c.AdminKey) || short(c.ReporterKey):
		return fmt.Errorf("the admin key and the reporter key need at least %d characters", minKeyLength)
	case c.AdminKey != "" && c.AdminKey == c.ReporterKey:
		return errors.New("the reporter key must differ from the admin key")
	case c.Retention > 0 && (c.Retention < minRetention || c.Retention > maxRetention):
		return errors.New("the retention must be from 365 to 1,825 days")
	case c.Interval < 0 || c.MaxBodyBytes < 0:
		return errors.New("the interval and the body limit must not be negative")
	}
	for _, provider := range c.KYCProviders {
		if err := did.Check(provider); err != nil {
			return fmt.Errorf("a KYC provider: %w", err)
		}
	}
	return nil
}

// settings copies the configuration for the handlers, with its defaults filled in.
func (c *Config) settings() core.Config {
	s := core.Config{
		DB:              c.DB,
		URL:             strings.TrimRight(c.URL, "/"),
		Publisher:       c.Publisher,
		RequireProof:    c.RequireProof,
		Enforce:         c.Enforce,
		Resolver:        c.Resolver,
		KYCProviders:    slices.Clone(c.KYCProviders),
		ScoreOptions:    slices.Clone(c.ScoreOptions),
		ChangeScoring:   c.ChangeScoring,
		Settlements:     c.Settlements,
		OnConfirmedFlag: c.OnConfirmedFlag,
		AnchorFlagScore: c.AnchorFlagScore,
		Organization:    c.Organization,
		Payments:        c.Payments,
		Interval:        cmp.Or(c.Interval, 30*time.Second),
		Retention:       cmp.Or(c.Retention, maxRetention),
		DailyShare:      cmp.Or(c.DailyShare, 32<<20),
		MaxBodyBytes:    cmp.Or(c.MaxBodyBytes, 256<<10),
		NoRateLimit:     c.NoRateLimit,
		TrustedProxies:  slices.Clone(c.TrustedProxies),
		Clock:           c.Clock,
		Logger:          cmp.Or(c.Logger, slog.New(slog.DiscardHandler)),
		OpenAPI:         openAPIFile,
	}
	if c.AdminKey != "" {
		s.AdminKeyHash = core.HashKey(c.AdminKey)
	}
	if c.ReporterKey != "" {
		s.ReporterKeyHash = core.HashKey(c.ReporterKey)
	}
	if c.Stakes != nil {
		s.Stakes = newKeeper(c.Stakes)
	}
	if c.Resolver == nil {
		s.Resolver = did.KeyResolver{}
	}
	if c.Clock == nil {
		s.Clock = time.Now
	}
	return s
}
