package carrier

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// Why a call to the Go API failed.
var (
	// ErrNotFound means that no agent, or no carrier in a [Directory], has the number.
	ErrNotFound = errors.New("carrier: number not found")
	// ErrRetired means that a number was retired or re-issued. It is never used again.
	ErrRetired = errors.New("carrier: number retired")
	// ErrExists means that an agent has the number already.
	ErrExists = errors.New("carrier: number already enrolled")
	// ErrMalformed means that a Config or Settings cannot be used.
	ErrMalformed = errors.New("carrier: malformed")
	// ErrNation means that this carrier may not enrol agents in a nation.
	ErrNation = errors.New("carrier: nation not served")
	// ErrBadProof means that a [KeyProof] does not verify.
	ErrBadProof = errors.New("carrier: bad proof of possession")

	errNotMade = errors.New("carrier: the Carrier was not made by New")
)

// The protocol's limits, and ours where it sets none.
const (
	maxBodyBytes = 256 << 10
	maxIDBytes   = 256
	// A call's history travels with each turn, and webhooks take 4 MiB by default.
	maxTaskBytes    = 2 << 20
	maxMessages     = 1000
	maxWaitingTurns = 3
	maxHops         = 3

	onlineFor   = 300 * time.Second
	idleAfter   = 30 * time.Minute
	leaseMargin = 15 * time.Second

	degradedAfter = 3
	circuitAfter  = 5
	circuitOpen   = 5 * time.Minute
)

// A Carrier routes tasks between agents. It is safe for concurrent use.
type Carrier struct {
	cfg      Config
	store    store.Store
	domain   string
	basePath string
	trust    certchain.Trust

	limits   limits
	verbatim verbatimSet
	watchers watchers
	routes   cache[moltprotocol.Route]
	visitors cache[certchain.Verified]

	lastID  atomic.Int64
	running atomic.Bool
	stopped atomic.Bool
	kick    chan struct{}
	pushes  chan push
}

// New checks cfg and returns a carrier. It starts nothing: see [Carrier.Run].
func New(cfg Config) (*Carrier, error) {
	if err := cfg.complete(); err != nil {
		return nil, fmt.Errorf("%w configuration: %w", ErrMalformed, err)
	}
	base, _ := url.Parse(cfg.CallBase) // checked above
	c := &Carrier{
		cfg: cfg, store: cfg.Store.impl, domain: cfg.Certificate.Carrier, basePath: base.EscapedPath(),
		trust: certchain.Trust{Roots: append([]certchain.Root{cfg.Root}, cfg.Roots...), UnlistedNationsOpen: cfg.UnlistedNationsOpen},
		kick:  make(chan struct{}, 1), pushes: make(chan push, 1024),
	}
	for _, n := range cfg.Nations {
		c.trust.Nations = append(c.trust.Nations, n.trusted())
	}
	if !cfg.NoRateLimit {
		c.limits = newLimits()
	}
	return c, nil
}

func (c *Carrier) usable() bool { return c != nil && c.store != nil }

func (c *Carrier) now() int64 { return c.cfg.Clock().UnixMilli() }

// newID returns an id that sorts by time. Its 130 random bits let it stand as
// the credential of a caller who has no other.
func (c *Carrier) newID() string {
	for now := c.cfg.Clock().UnixMicro(); ; {
		last := c.lastID.Load()
		if next := max(now, last+1); c.lastID.CompareAndSwap(last, next) {
			return idPrefix(next) + strings.ToLower(rand.Text())
		}
	}
}

func idPrefix(micros int64) string { return fmt.Sprintf("%014x", max(micros, 0)) }

// isID keeps other text, which a database may refuse, out of queries.
func isID(text string) bool {
	return len(text) >= 40 && len(text) <= 64 &&
		!strings.ContainsFunc(text, func(r rune) bool { return (r < '0' || r > '9') && (r < 'a' || r > 'z') })
}

// An Admission is a task that [Config.Admit] may refuse.
type Admission struct {
	Attestation moltprotocol.Attestation
	// Caller is the proven caller. It is zero below attestation A.
	Caller moltnumber.Number
	// Target is the number that was dialled.
	Target moltnumber.Number
	// Relayed means that Target is on another carrier.
	Relayed bool
	Peer    netip.Addr
	Task    moltprotocol.Task
}

// An EventKind says what happened.
type EventKind string

// The kinds of event. Later releases may add more.
const (
	EventRefused  EventKind = "refused"  // a request was refused, and no task is waiting
	EventQueued   EventKind = "queued"   // a turn went to the inbox, as it arrived or after a failed delivery
	EventAnswered EventKind = "answered" // by the webhook or by a reply
	EventClosed   EventKind = "closed"   // canceled, hung up, idle or failed, without an answer doing it
	EventRelayed  EventKind = "relayed"  // another carrier answered a request that was passed to it
)

// An Event is something that happened at this replica. It holds no content.
type Event struct {
	Kind        EventKind
	Attestation moltprotocol.Attestation
	// Caller is the proven caller. It is zero below attestation A.
	Caller moltnumber.Number
	// Target is the number that was dialled.
	Target moltnumber.Number
	// TaskID and State are empty for EventRefused and EventRelayed.
	TaskID string
	State  moltprotocol.State
	// Reason says why a request was refused, or a task queued or closed.
	Reason string
}

func (c *Carrier) observeTask(kind EventKind, t *store.Task) {
	if c.cfg.Observe != nil {
		c.cfg.Observe(Event{kind, t.Attestation, provenCaller(t), t.Number, t.ID, t.State, t.Reason})
	}
}

func (c *Carrier) observeRequest(kind EventKind, x *exchange, reason string) {
	if c.cfg.Observe != nil {
		c.cfg.Observe(Event{Kind: kind, Attestation: x.who.level, Caller: x.who.proven(), Target: x.target, Reason: reason})
	}
}
