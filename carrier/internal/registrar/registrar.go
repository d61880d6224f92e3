// Package registrar keeps a carrier's entry and numbers current in a number registry.
// Every write can be repeated, so replicas and the command need not take turns.
package registrar

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/carrier/internal/identity"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/internal/ctxtime"
	"github.com/molt-go/molt/moltnumber"
)

const (
	// pollEvery is how soon a change is seen, whichever process made it.
	pollEvery = 2 * time.Second
	// checkEvery is how soon a registry that has lost the carrier's entry is noticed.
	checkEvery = 10 * time.Minute
	// refreshEvery is well within the 30 days after which a registry drops a silent carrier.
	refreshEvery = 24 * time.Hour
	longestPause = time.Minute
	batch        = 256
)

// Config says whom a registrar speaks for, and to whom.
type Config struct {
	URL      string // what lies before /api/registry
	Client   *http.Client
	Store    store.Store
	Identity func() *identity.Identity
	Clock    func() time.Time
	Logger   *slog.Logger
}

// A Registrar is safe for concurrent use.
type Registrar struct {
	Config
	failing atomic.Bool

	mu sync.Mutex
	// filed is the key that the registry was last known to have. It is kept even if it
	// is withdrawn during an outage, since no other can name its successor there.
	filed     identity.Key
	checked   time.Time // when the entry was last found or made right
	refreshed time.Time // when all numbers were last sent
}

// New returns a registrar, which has sent nothing yet.
func New(cfg Config) *Registrar { return &Registrar{Config: cfg, filed: currentKey(cfg.Identity())} }

func currentKey(id *identity.Identity) identity.Key {
	return identity.Key{Signer: id.Key, Public: id.Certificate.CarrierKey}
}

// Failing reports whether Run's last attempt failed.
func (r *Registrar) Failing() bool { return r.failing.Load() }

// Run keeps the registry current until ctx ends.
func (r *Registrar) Run(ctx context.Context) {
	pause := pollEvery
	for {
		r.mu.Lock()
		err := r.update(ctx)
		r.mu.Unlock()
		if ctx.Err() != nil {
			return
		}
		wasFailing := r.failing.Swap(err != nil)
		if err != nil {
			pause = min(2*pause, longestPause)
			r.Logger.WarnContext(ctx, "registering in the directory failed", "error", err, "retry_in", pause.String())
		} else {
			pause = pollEvery
		}
		if err == nil && wasFailing {
			r.Logger.InfoContext(ctx, "the directory is current again")
		}
		if !ctxtime.Sleep(ctx, pause) {
			return
		}
	}
}

// Register sends everything now.
func (r *Registrar) Register(ctx context.Context) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.checked, r.refreshed = time.Time{}, time.Time{}
	return r.update(ctx)
}

// update sends what is due.
func (r *Registrar) update(ctx context.Context) (err error) {
	defer func() {
		if err != nil {
			r.checked = time.Time{} // the registry may have come back without the entry
		}
	}()
	id, now := r.Identity(), r.Clock()
	if r.filed.Public != id.Certificate.CarrierKey || now.Sub(r.checked).Abs() >= checkEvery {
		if err := r.mendEntry(ctx, id); err != nil {
			return err
		}
		r.checked = now
	}
	if err := r.sendChanges(ctx, id); err != nil {
		return err
	}
	if now.Sub(r.refreshed).Abs() >= refreshEvery {
		if err := r.sendAll(ctx, id); err != nil {
			return err
		}
		r.refreshed = now
	}
	return nil
}

// mendEntry makes the registry's entry name the carrier's call base and present key.
func (r *Registrar) mendEntry(ctx context.Context, id *identity.Identity) error {
	e, err := r.entry(ctx, id.Domain())
	if err != nil {
		return err
	}
	current := currentKey(id)
	signer := current
	switch {
	case e == nil:
		r.refreshed = time.Time{}
	case e.Status != "active":
		return fmt.Errorf("it lists %s as %.40q, which only its operator can change", id.Domain(), e.Status)
	default:
		keys := append([]identity.Key{current, r.filed}, id.Former...)
		i := slices.IndexFunc(keys, func(k identity.Key) bool { return k.Public == e.Key })
		if i < 0 {
			return fmt.Errorf("it knows %s by the key %s, which this carrier does not hold; only that key or the directory's operator can change the entry", id.Domain(), e.Key)
		}
		signer = keys[i]
	}
	r.filed = signer
	if e != nil && e.Key == current.Public && e.CallBase == id.CallBase {
		return nil
	}
	if err := r.selfRegister(ctx, id, signer, nil); err != nil {
		return err
	}
	r.filed = current
	r.Logger.InfoContext(ctx, "registered in the directory", "key", current.Public)
	return nil
}

// sendChanges tells the registry of the numbers that have come or gone.
func (r *Registrar) sendChanges(ctx context.Context, id *identity.Identity) error {
	for {
		changes, err := r.Store.Changes(ctx, batch)
		if err != nil || len(changes) == 0 {
			return err
		}
		numbers := make([]moltnumber.Number, len(changes))
		for i, c := range changes {
			if numbers[i], err = moltnumber.Parse(c.Number); err != nil {
				return err
			}
		}
		done, err := r.send(ctx, id, numbers)
		if err := errors.Join(err, r.Store.Settle(ctx, changes[:done]...)); err != nil {
			return err
		}
	}
}

// sendAll binds every number again. Even without any it writes, as a sign of life.
func (r *Registrar) sendAll(ctx context.Context, id *identity.Identity) error {
	after := ""
	for {
		agents, err := r.Store.ListAgents(ctx, after, batch)
		switch {
		case err != nil:
			return err
		case len(agents) == 0 && after == "":
			return r.selfRegister(ctx, id, currentKey(id), nil)
		case len(agents) == 0:
			return nil
		}
		var numbers []moltnumber.Number
		for _, a := range agents {
			numbers = append(numbers, a.Number)
		}
		if _, err := r.send(ctx, id, numbers); err != nil {
			return err
		}
		after = numbers[len(numbers)-1].String()
	}
}

// send binds the numbers that are here and unbinds the others. Even with an error it
// returns how many of the first ones are done.
func (r *Registrar) send(ctx context.Context, id *identity.Identity, numbers []moltnumber.Number) (done int, err error) {
	here, err := r.enrolled(ctx, numbers)
	if err != nil {
		return 0, err
	}
	if len(here) > 0 {
		if err := r.selfRegister(ctx, id, currentKey(id), here); err != nil {
			return 0, err
		}
		// One may have gone meanwhile, and another replica may have unbound it before this write.
		if here, err = r.enrolled(ctx, numbers); err != nil {
			return 0, err
		}
	}
	for i, number := range numbers {
		if slices.Contains(here, number) {
			continue
		}
		if err := r.unbind(ctx, id, number); err != nil {
			return i, err
		}
	}
	return len(numbers), nil
}

func (r *Registrar) enrolled(ctx context.Context, numbers []moltnumber.Number) (here []moltnumber.Number, err error) {
	agents, err := r.Store.Agents(ctx, r.Clock(), numbers...)
	for _, a := range agents {
		if a != nil {
			here = append(here, a.Number)
		}
	}
	return here, err
}
