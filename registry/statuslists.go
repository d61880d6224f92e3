package registry

import (
	"cmp"
	"encoding/json"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry/internal/store"
)

const (
	// maxListLength keeps a list of any content within the 1 MiB that a verifier reads.
	maxListLength = 1 << 22
	listReuse     = 10 * time.Second
)

// listNames pairs each status list with the type of credential that it is for.
var listNames = [][2]string{
	{"authorization", string(artifact.KindAuthorization)},
	{"endorsement", string(artifact.KindEndorsement)},
	{"tier0", string(artifact.KindIdentity)},
	{"aae", "AgentAuthorizationEnvelope"},
}

// listNamed returns the short name of the list that either name stands for.
func listNamed(name string, otherwise cause) (string, error) {
	var short []string
	for _, names := range listNames {
		if slices.Contains(names[:], name) {
			return names[0], nil
		}
		short = append(short, names[0])
	}
	return "", otherwise.errorf("the status lists are %s", strings.Join(short, ", "))
}

func (r *Registry) listURL(name string) string {
	return r.config.URL + "/revocation/status-list/" + name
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

func (r *Registry) statusList(c *call) (any, error) {
	name := c.path("type")
	list, err := listNamed(name, notFound)
	if err != nil {
		return nil, err
	}
	counts, err := r.store.Counts(c.ctx)
	if err != nil {
		return nil, err
	}
	length, err := r.store.ListLength(c.ctx, list)
	if err != nil {
		return nil, err
	}
	next := signedList{at: c.now.Time, length: int64(length), revocations: counts["revocations"]}
	r.lists.Lock()
	defer r.lists.Unlock()
	if old := r.lists.signed[name]; old.length >= next.length && old.revocations >= next.revocations && next.at.Sub(old.at).Abs() < listReuse {
		return old.body, nil
	}
	// Doubling leaves room, so that a verifier's cached list seldom lacks a new index.
	bits, err := revocation.NewBitstring(min(2*length, maxListLength))
	if err == nil {
		err = r.store.EachRevoked(c.ctx, list, length, func(e store.Reservation) error { return bits.Revoke(e.Position) })
	}
	if err == nil {
		next.body, err = revocation.IssueStatusList(r.config.Signer, r.listURL(name), bits, c.now.Time)
	}
	if err != nil {
		return nil, ownFault{err}
	}
	if r.lists.signed == nil {
		r.lists.signed = map[string]signedList{}
	}
	r.lists.signed[name] = next
	return next.body, nil
}

type reservationRequest struct {
	Type   string `json:"type"`
	Issuer string `json:"issuer,omitempty"`
}

type reservation struct {
	ID       string `json:"credentialId"`
	Endpoint string `json:"endpoint"`
	List     string `json:"statusListCredential"`
	Index    int    `json:"statusListIndex"`
}

// reserve gives an issuer an id that nobody else can have had, and a bit in a status list.
func (r *Registry) reserve(c *call) (any, error) {
	var request reservationRequest
	if err := c.decode(&request); err != nil {
		return nil, err
	}
	issuer := cmp.Or(request.Issuer, c.agent, r.document.ID)
	list, err := listNamed(request.Type, malformed)
	if err := cmp.Or(err, checkDID("issuer", issuer), c.actsFor(issuer)); err != nil {
		return nil, err
	}
	id := artifact.GenerateID()
	answer := &reservation{ID: id, Endpoint: r.config.URL + "/revocation/" + url.PathEscape(id), List: r.listURL(list)}
	return answer, r.write(c.ctx, func(w *store.Writer) (err error) {
		if answer.Index, err = w.ListLength(c.ctx, list); err != nil {
			return err
		}
		if answer.Index >= maxListLength {
			return conflict.errorf("the status list is full; name the endpoint /revocation/{id}?issuer=DID in credentials instead")
		}
		return w.Reserve(c.ctx, store.Reservation{ID: id, Issuer: issuer, List: list, Position: answer.Index})
	})
}
