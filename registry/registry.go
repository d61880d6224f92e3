package registry

import (
	"cmp"
	"context"
	"crypto/rand"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/aae/jws"
	"github.com/molt-go/molt/aae/sas"
	"github.com/molt-go/molt/internal/ratelimit"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/flagscore"
	"github.com/molt-go/molt/moltrust/proof"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/ledger"
)

// Config sets up a [Registry].
type Config struct {
	// DB is a SQLite or PostgreSQL database, and is required. Replicas share one
	// PostgreSQL. The caller closes it.
	DB *sql.DB
	// Signer is the operator's key and DID, and is required. A database belongs
	// for good to the first key that it is opened with.
	Signer *did.Signer
	// URL is where clients reach the registry, with any prefix that it is
	// mounted under. It is required, and is HTTPS, or HTTP to an address on
	// loopback or in AllowedNetworks. Credentials will name it, so keep it.
	URL string
	// Publisher takes the anchors. With none they wait in the database, and are
	// published once there is one.
	Publisher ledger.Publisher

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
	// KYCProviders are the DIDs that kyc-providers.json lists.
	KYCProviders []string
	// ScoreOptions choose the scoring model, for example score.WithAnchors. With
	// none it is the specification's, which a ring of new keys can game.
	ScoreOptions []score.Option
	// Stakes holds deposits. With nil the registry takes none.
	Stakes StakeKeeper
	// Settlements judges open flags. With nil, outcomes have to be posted.
	Settlements flagscore.Source
	// Payments returns a wallet's activity, for its shadow score. With nil no
	// wallet has any.
	Payments func(ctx context.Context, address string) (transactions int, totalUSDC float64, err error)

	// Interval is the pause between rounds of background work. Zero means 30 s.
	Interval time.Duration
	// Retention is how long behavioural records are kept: from 365 to 1,825
	// days (§14.4). Zero means the longest, and a negative value for ever.
	Retention time.Duration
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
	// Logger is told of faults. Nil logs nothing.
	Logger *slog.Logger
}

const (
	day          = 24 * time.Hour
	minRetention = 365 * day
	maxRetention = 1825 * day
	minKeyLength = 16
)

// A Registry is an http.Handler that serves the routes of its OpenAPI file. To
// mount it under a prefix, use [http.StripPrefix]. It is safe for concurrent use.
type Registry struct {
	config                Config // without the two keys
	adminKey, reporterKey []byte // hashed
	document              *did.Document
	store                 *store.Store
	mux                   *http.ServeMux
	reads, writes         *ratelimit.Limiter

	envelopes *jws.Verifier
	sessions  *sas.Monitor
	client    *Client

	refreshing sync.Mutex
	graph      atomic.Pointer[wholeGraph]
	cache      *scoreCache
	lists      listCache
}

// New migrates the database and scores the graph once, so that the first answer
// is already right. It starts nothing: call [Registry.Run].
func New(ctx context.Context, config Config) (*Registry, error) {
	r := &Registry{config: config}
	err := r.configure()
	if err == nil {
		err = r.open(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("registry: %w", err)
	}
	return r, nil
}

func (r *Registry) configure() (err error) {
	c := &r.config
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
	if c.AdminKey != "" {
		r.adminKey = hashKey(c.AdminKey)
	}
	if c.ReporterKey != "" {
		r.reporterKey = hashKey(c.ReporterKey)
	}
	c.AdminKey, c.ReporterKey = "", ""
	c.URL = strings.TrimRight(c.URL, "/")
	c.KYCProviders, c.ScoreOptions, c.TrustedProxies = slices.Clone(c.KYCProviders), slices.Clone(c.ScoreOptions), slices.Clone(c.TrustedProxies)
	c.Interval = cmp.Or(c.Interval, 30*time.Second)
	c.Retention = cmp.Or(c.Retention, maxRetention)
	c.MaxBodyBytes = cmp.Or(c.MaxBodyBytes, 256<<10)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	if c.Clock == nil {
		c.Clock = time.Now
	}
	if c.Resolver == nil {
		c.Resolver = did.KeyResolver{}
	}
	if !c.NoRateLimit {
		r.reads = ratelimit.New(100_000, ratelimit.Rate{Burst: 20_000, Every: time.Second / 2000})
		r.writes = ratelimit.New(100_000, ratelimit.Rate{Burst: 5000, Every: time.Second / 100})
	}
	r.document, r.mux = r.operatorDocument(), r.newMux()
	r.client, err = newClient(ClientConfig{
		URL: c.URL, HTTPClient: &http.Client{Transport: inProcess{r}}, AllowedNetworks: c.AllowedNetworks, CacheTTL: -1, Clock: c.Clock,
	})
	return err
}

func (r *Registry) open(ctx context.Context) (err error) {
	c := &r.config
	if r.store, err = store.Open(ctx, c.DB); err != nil {
		return err
	}
	r.cache = newScoreCache(r.store)
	challengeKey, err := r.claimDatabase(ctx)
	if err != nil {
		return err
	}
	state, err := NewState(ctx, c.DB)
	if err != nil {
		return err
	}
	if r.envelopes, err = jws.NewVerifier(jws.Config{
		Resolver: did.ResolverFunc(r.resolve), AnyPrincipal: true, State: state, Audience: r.document.ID, ChallengeKey: challengeKey,
		Revocation: revocation.SourceFunc(r.status), HTTPClient: r.client.outbound, Clock: c.Clock,
	}); err != nil {
		return err
	}
	if r.sessions, err = sas.New(sas.Config{Block: c.Enforce, Clock: c.Clock}); err != nil {
		return err
	}
	return r.refreshScores(ctx)
}

// claimDatabase refuses another operator's database, whose signed records this
// key could not stand behind. It returns the secret that replicas share.
func (r *Registry) claimDatabase(ctx context.Context) (challengeKey []byte, err error) {
	own := fmt.Sprintf("%s (%x)", r.config.Signer.KeyID(), r.config.Signer.Public())
	err = r.write(ctx, func(w *store.Writer) error {
		owner, err := w.Setting(ctx, "operator", []byte(own))
		if err != nil {
			return err
		}
		if string(owner) != own {
			return fmt.Errorf("the database belongs to the operator key %s, not %s: replicas and restarts need the same key", owner, own)
		}
		challengeKey, err = w.Setting(ctx, "challenge key", []byte(rand.Text()+rand.Text()))
		return err
	})
	return challengeKey, err
}

var errNotMade = errors.New("registry: use a Registry from New, and a Client from NewClient")

// ServeHTTP answers a request.
func (r *Registry) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	if r == nil || r.mux == nil {
		_ = writeJSON(w, unavailable.status, unavailable.errorf("%v", errNotMade))
		return
	}
	r.mux.ServeHTTP(w, request)
}

// Client returns a client that calls the registry directly, with no network,
// cache or rate limit. It is the operator, until [Client.WithAPIKey] makes it an agent.
func (r *Registry) Client() *Client {
	if r == nil {
		return nil
	}
	return r.client
}

// now is as precise as the database, so that a time reads the same before and after it is stored.
func (r *Registry) now() store.Time {
	return store.Time{Time: r.config.Clock().UTC().Truncate(time.Microsecond)}
}

// write returns once f's changes are durable, and show in every replica's scores.
func (r *Registry) write(ctx context.Context, f func(*store.Writer) error) error {
	touched, err := r.store.Write(ctx, f)
	if err == nil && touched {
		r.cache.wrote()
	}
	return err
}

const signatureMember = "registrySignature"

// sign signs an answer of the registry's own, which must have a type member.
func (r *Registry) sign(v any) (any, error) {
	data, err := strictjson.Marshal(v)
	if err == nil {
		data, err = proof.Sign(r.config.Signer, data, proof.WithMember(signatureMember), proof.WithClock(r.config.Clock))
	}
	if err != nil {
		return nil, ownFault{err}
	}
	return json.RawMessage(data), nil
}
