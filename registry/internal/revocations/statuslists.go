package revocations

import (
	"cmp"
	"encoding/json"
	"net/url"
	"sync"
	"time"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/proof"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

const (
	// maxListLength keeps a list of any content within the 1 MiB that a verifier reads.
	maxListLength = 1 << 22
	listReuse     = 10 * time.Second
)

func (h *Handlers) listURL(name string) string {
	return h.Config.URL + "/revocation/status-list/" + name
}

// A listCache keeps signed lists for a few seconds, while nothing is revoked or reserved.
type listCache struct {
	sync.Mutex
	signed map[string]signedList
}

type signedList struct {
	body                json.RawMessage
	at                  time.Time
	length, revocations int64
}

// ForgetSigned drops every signed status list, as after a change of key.
func (h *Handlers) ForgetSigned() {
	h.lists.Lock()
	defer h.lists.Unlock()
	clear(h.lists.signed)
}

// StatusList serves GET /revocation/status-list/{type}.
func (h *Handlers) StatusList(c *api.Call) (any, error) {
	name := c.Path("type")
	list, err := core.ListNamed(name, api.NotFound)
	if err != nil {
		return nil, err
	}
	counts, err := h.Store.Counts(c.Ctx)
	if err != nil {
		return nil, err
	}
	length, err := h.Store.ListLength(c.Ctx, list)
	if err != nil {
		return nil, err
	}
	next := signedList{at: c.Now.Time, length: int64(length), revocations: counts["revocations"]}
	h.lists.Lock()
	defer h.lists.Unlock()
	if old := h.lists.signed[name]; old.length >= next.length && old.revocations >= next.revocations && next.at.Sub(old.at).Abs() < listReuse {
		return old.body, nil
	}
	// Doubling leaves room, so that a verifier's cached list seldom lacks a new index.
	bits, err := revocation.NewBitstring(min(2*length, maxListLength))
	if err == nil {
		err = h.Store.EachRevoked(c.Ctx, list, length, func(e store.Reservation) error { return bits.Revoke(e.Position) })
	}
	if err == nil {
		next.body, err = revocation.IssueStatusList(h.Operator.Signer(), h.listURL(name), bits, c.Now.Time, proof.WithDataIntegrity())
	}
	if err != nil {
		return nil, api.Fault(err)
	}
	if h.lists.signed == nil {
		h.lists.signed = map[string]signedList{}
	}
	h.lists.signed[name] = next
	return next.body, nil
}

// Reserve gives an issuer an id that nobody else can have had, and a bit in a status list.
func (h *Handlers) Reserve(c *api.Call) (any, error) {
	var request wire.ReservationRequest
	if err := c.Decode(&request); err != nil {
		return nil, err
	}
	issuer := cmp.Or(request.Issuer, c.Agent, h.Operator.ID)
	list, err := core.ListNamed(request.Type, api.Malformed)
	if err := cmp.Or(err, api.CheckDID("issuer", issuer), c.ActsFor(issuer)); err != nil {
		return nil, err
	}
	payer, err := h.ShareFor(c, issuer)
	if err != nil {
		return nil, err
	}
	id := artifact.GenerateID()
	answer := &wire.Reservation{ID: id, Endpoint: h.Config.URL + "/revocation/" + url.PathEscape(id), List: h.listURL(list)}
	return answer, h.Store.Write(c.Ctx, func(w *store.Writer) (err error) {
		if err := standing.NotDeactivated(c.Ctx, w.Reader, issuer); err != nil {
			return err
		}
		used, err := w.Signer(c.Ctx, issuer)
		if err != nil {
			return err
		}
		if err := payer.KeepForGood(used, 0); err != nil {
			return err
		}
		if answer.Index, err = w.ListLength(c.Ctx, list); err != nil {
			return err
		}
		if answer.Index >= maxListLength {
			return api.Conflict.Errorf("the status list is full; name the endpoint /revocation/{id}?issuer=DID in credentials instead")
		}
		return w.Reserve(c.Ctx, store.Reservation{ID: id, Issuer: issuer, List: list, Position: answer.Index})
	})
}
