package carrier

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/carrier/internal/address"
	"github.com/molt-go/molt/carrier/internal/identity"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// Config describes a carrier. The first five fields are required.
type Config struct {
	// Key signs deliveries and registrations.
	Key crypto.Signer
	// Certificate names the carrier's domain and Key.
	Certificate certchain.CarrierCertificate
	// Root signed Certificate. It is published, and trusted for other carriers too.
	Root certchain.Root
	// CallBase is the public URL at which the handler is mounted, such as
	// "https://call.example.com" or "https://example.com/call".
	CallBase string
	// Store keeps agents, tasks and nonces.
	Store *Store

	// Successions lead from the carrier's first key to Key. [Config.RotateKey] adds one.
	Successions []certchain.Succession
	// FormerKeys are the earlier keys that have not been withdrawn, at most eight.
	// They sign deliveries too, for the agents whose MoltSIMs hold them.
	FormerKeys []crypto.Signer
	// AllowExpiredCertificate lets a carrier start whose Certificate has ended. Like
	// one that outlives it, it then serves its agents and enrols no new ones.
	AllowExpiredCertificate bool

	// Nations are those in which agents may enrol, and from which callers on
	// other carriers can earn attestation A.
	Nations []Nation
	// UnlistedNationsOpen treats every other nation as open. False refuses them.
	UnlistedNationsOpen bool

	// Directory finds the carriers of other numbers. Nil switches relay off.
	Directory Directory
	// KeepRegistered has [Carrier.Run] do what [Carrier.Register] does, and keep it
	// current. Without it the Directory is only read.
	KeepRegistered bool
	// Roots are further roots whose carriers are believed about their agents.
	Roots []certchain.Root

	// BlockedCallers refuses numbers, or with a final * all that begin so: "SPAM-*".
	BlockedCallers []string
	// BlockedNetworks refuses peers by address.
	BlockedNetworks []netip.Prefix
	// Admit is the host's own policy. It sees each task that has passed the blocks
	// and policies, or is about to be relayed. An error refuses the task: a
	// [*moltprotocol.Error] goes to the caller as it is, and any other as a bare
	// 403. It also sees a resend of a task, which then has the same Caller, Target
	// and Task.ID. Nil admits all.
	Admit func(context.Context, Admission) error
	// Observe is told what happens. It is called concurrently and holds up the
	// request, so it should be quick. Nil observes nothing.
	Observe func(Event)
	// ObserveAttempt is told of each attempt that ends at this replica, and is called
	// as Observe is. If a lapsed lease is taken back, its attempt ends a second time.
	ObserveAttempt func(Attempt)
	// TraceParent returns the W3C traceparent of a request's context, or "". It is
	// stored with a turn, and goes to the agent with every attempt. Nil traces nothing.
	TraceParent func(context.Context) string

	// RingTimeout is how long a caller waits for a webhook's answer, before it is
	// told that its task is queued. Zero means 30 seconds.
	RingTimeout time.Duration
	// AnswerTimeout is how long a webhook may stay silent before the attempt fails.
	// Past RingTimeout the carrier listens only while [Carrier.Run] is running. Zero
	// means ten times RingTimeout.
	AnswerTimeout time.Duration
	// Retention is how long a task is kept after its last change. Zero means 30 days.
	Retention time.Duration
	// MaxInbox is how many tasks may wait for one agent. Zero means 1,000.
	MaxInbox int
	// MaxBodyBytes bounds a request and a webhook's answer. It may be up to 16 MiB,
	// and webhooks must then take more too. Zero means 256 KiB.
	MaxBodyBytes int64
	// RateLimits replaces those of the default limits that it sets.
	RateLimits RateLimits
	// NoRateLimit switches the rate limits off.
	NoRateLimit bool
	// TrustedProxies may name the peer in X-Forwarded-For. Nil believes nobody.
	TrustedProxies []netip.Prefix

	// AllowedNetworks are the private networks in which webhooks, push URLs and
	// other carriers may lie. Nil allows public addresses only, so a
	// webhook on this machine needs 127.0.0.0/8 and ::1/128.
	AllowedNetworks []netip.Prefix
	// HTTPClient replaces the client that enforces AllowedNetworks, so it must
	// guard addresses itself. Redirects are never followed.
	HTTPClient *http.Client
	// Clock tells the time. Nil means time.Now.
	Clock func() time.Time
	// Logger gets faults and the operator's actions, and never a message's content. Nil logs nothing.
	Logger *slog.Logger
}

// A Nation is what the carrier's operator knows about a nation.
type Nation struct {
	Code string `json:"code"`
	// Type is open if it is empty, and the nation then has no Key or Delegation.
	Type moltprotocol.NationType `json:"type,omitempty"`
	// Name is for people. Empty means the code.
	Name string `json:"name,omitempty"`
	// Key is the owner's, for an org or carrier nation.
	Key moltprotocol.PublicKey `json:"public_key,omitzero"`
	// Delegation lets this carrier enrol agents in an org or carrier nation, while
	// it holds. With nil, the nation's agents can only call from other carriers.
	Delegation *certchain.Delegation `json:"delegation,omitempty"`
}

func (n Nation) trusted() certchain.Nation {
	return certchain.Nation{Code: n.Code, Type: n.Type, Key: n.Key}
}

// complete checks cfg, fills in its defaults, and unties it from the caller's slices.
func (cfg *Config) complete() error {
	if cfg.Clock == nil {
		cfg.Clock = time.Now
	}
	err := cfg.checkKeys()
	switch {
	case err != nil:
		return err
	case cfg.Store == nil || cfg.Store.impl == nil:
		return errors.New("a Store is needed: use NewSQLStore or NewMemoryStore")
	case cfg.RingTimeout < 0 || cfg.AnswerTimeout < 0 || cfg.Retention < 0 || cfg.MaxInbox < 0:
		return errors.New("RingTimeout, AnswerTimeout, Retention and MaxInbox cannot be negative")
	case cfg.MaxBodyBytes < 0 || cfg.MaxBodyBytes > 16<<20:
		return errors.New("MaxBodyBytes must be from 1 byte to 16 MiB")
	}
	if cfg.CallBase, err = address.Base(cfg.CallBase); err != nil {
		return fmt.Errorf("the call base %w", err)
	}
	if cfg.BlockedCallers, err = cleanPatterns(cfg.BlockedCallers); err != nil {
		return err
	}
	if err := errors.Join(cfg.completeNations(), checkDirectory(cfg.Directory), checkBlockedNetworks(cfg.BlockedNetworks), cfg.RateLimits.check()); err != nil {
		return err
	}
	cfg.BlockedNetworks, cfg.TrustedProxies = slices.Clone(cfg.BlockedNetworks), slices.Clone(cfg.TrustedProxies)
	cfg.AllowedNetworks = slices.Clone(cfg.AllowedNetworks)
	cfg.RingTimeout = cmp.Or(cfg.RingTimeout, 30*time.Second)
	cfg.AnswerTimeout = cmp.Or(cfg.AnswerTimeout, 10*cfg.RingTimeout)
	if cfg.AnswerTimeout < cfg.RingTimeout {
		return errors.New("AnswerTimeout cannot be shorter than RingTimeout")
	}
	cfg.MaxBodyBytes = cmp.Or(cfg.MaxBodyBytes, 256<<10)
	cfg.Retention = cmp.Or(cfg.Retention, 30*24*time.Hour)
	cfg.MaxInbox = cmp.Or(cfg.MaxInbox, 1000)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	client := *cmp.Or(cfg.HTTPClient, address.Client(cfg.AllowedNetworks))
	client.CheckRedirect = netguard.NoRedirects
	cfg.HTTPClient = &client
	return nil
}

func (cfg *Config) completeNations() error {
	cfg.Nations = slices.Clone(cfg.Nations)
	seen := map[string]bool{}
	for i := range cfg.Nations {
		n := &cfg.Nations[i]
		if err := moltnumber.CheckNation(n.Code); err != nil {
			return err
		}
		n.Type = cmp.Or(n.Type, moltprotocol.NationOpen)
		switch owned := n.Type == moltprotocol.NationOrg || n.Type == moltprotocol.NationCarrier; {
		case seen[n.Code]:
			return fmt.Errorf("the nation %s is listed twice", n.Code)
		case !owned && n.Type != moltprotocol.NationOpen:
			return fmt.Errorf("the nation %s has the type %q: want open, org or carrier", n.Code, n.Type)
		case owned && n.Key.IsZero():
			return fmt.Errorf("the nation %s needs its owner's key", n.Code)
		case !owned && (!n.Key.IsZero() || n.Delegation != nil):
			return fmt.Errorf("the nation %s has an owner, so its type must be org or carrier", n.Code)
		}
		seen[n.Code] = true
		if d := n.Delegation; d != nil {
			// Checked as of its issue: one that has expired only stops enrolment.
			if err := d.Verify(n.trusted(), cfg.Certificate.Carrier, cfg.Certificate.CarrierKey, d.IssuedAt); err != nil {
				return fmt.Errorf("the nation %s: %w", n.Code, err)
			}
		}
	}
	return nil
}

func (cfg *Config) trust() certchain.Trust {
	trust := certchain.Trust{Roots: append([]certchain.Root{cfg.Root}, cfg.Roots...), UnlistedNationsOpen: cfg.UnlistedNationsOpen}
	for _, n := range cfg.Nations {
		trust.Nations = append(trust.Nations, n.trusted())
	}
	return trust
}

func (cfg *Config) identity() *identity.Identity {
	id := &identity.Identity{Key: cfg.Key, Certificate: cfg.Certificate, Root: cfg.Root, CallBase: cfg.CallBase}
	id.Successions = slices.Clone(cfg.Successions)
	for _, key := range cfg.FormerKeys {
		public, _ := moltprotocol.PublicKeyOf(key) // checked by checkKeys
		id.Former = append(id.Former, identity.Key{Signer: key, Public: public})
	}
	for _, n := range cfg.Nations {
		id.Nations = append(id.Nations, identity.Nation{Nation: n.trusted(), Name: n.Name, Delegation: n.Delegation})
	}
	return id
}

// checkBlockedNetworks refuses a range that could match no peer.
func checkBlockedNetworks(networks []netip.Prefix) error {
	for i, network := range networks {
		if !network.IsValid() {
			return fmt.Errorf("blocked network %d is no CIDR range", i+1)
		} else if network.Addr().Is4In6() {
			return fmt.Errorf("the blocked network %s must be written as plain IPv4", network)
		}
	}
	return nil
}

// cleanPatterns refuses a pattern that could match nothing, since a mistyped block would let its caller in.
func cleanPatterns(patterns []string) ([]string, error) {
	const model = "AAAA-0000-0000-0000-0000"
	var clean []string
	for _, pattern := range patterns {
		text := strings.ToUpper(strings.TrimSpace(pattern))
		whole := text
		if prefix, ok := strings.CutSuffix(text, "*"); ok && len(prefix) <= len(model) {
			whole = prefix + model[len(prefix):]
		}
		if n, err := moltnumber.Parse(whole); err != nil || n.String() != whole {
			return nil, fmt.Errorf("%.40q is neither a number nor the beginning of one followed by *", pattern)
		}
		clean = append(clean, text)
	}
	return clean, nil
}
