package core

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// statusLists pairs each status list with the type of credential that it is for.
var statusLists = [][2]string{
	{"authorization", string(artifact.KindAuthorization)},
	{"endorsement", string(artifact.KindEndorsement)},
	{"tier0", string(artifact.KindIdentity)},
	{"aae", "AgentAuthorizationEnvelope"},
}

// ListNamed returns the short name of the status list that either name stands for.
func ListNamed(name string, otherwise api.Cause) (string, error) {
	var short []string
	for _, names := range statusLists {
		if slices.Contains(names[:], name) {
			return names[0], nil
		}
		short = append(short, names[0])
	}
	return "", otherwise.Errorf("the status lists are %s", strings.Join(short, ", "))
}

// OtherIDs returns the ids, other than its own, under which a credential has this
// registry answer for it: in an endpoint, or by a reserved place in a status list.
// A place that belongs to no id is an error, and the other places' ids come with it.
func (r *Registry) OtherIDs(ctx context.Context, credential wire.Heading) (ids []string, vacant error) {
	for _, place := range credential.Places {
		if rest, ours := r.underRevocation(place.Endpoint); ours && !strings.HasPrefix(rest, "status-list/") {
			ids = append(ids, wire.IDKey(strings.ReplaceAll(strings.TrimPrefix(rest, "aae/"), "{id}", credential.ID)))
		}
		id, err := r.reservedAt(ctx, place)
		if err != nil && api.Refusal(err) == nil {
			return nil, err
		}
		ids, vacant = append(ids, id), cmp.Or(vacant, err)
	}
	slices.Sort(ids)
	return slices.DeleteFunc(slices.Compact(ids), func(id string) bool { return id == "" || id == wire.IDKey(credential.ID) }), vacant
}

// reservedAt returns the id that has a place in one of this registry's status lists, or "" if the list is another's.
func (r *Registry) reservedAt(ctx context.Context, place revocation.Location) (string, error) {
	rest, ours := r.underRevocation(place.List)
	if !ours {
		return "", nil
	}
	list, err := ListNamed(strings.TrimPrefix(rest, "status-list/"), api.Malformed)
	if err != nil {
		return "", err
	}
	reservation, err := r.Store.ReservationAt(ctx, list, place.Index)
	if errors.Is(err, store.ErrNotFound) {
		return "", api.Conflict.Errorf("the credential names place %d of the status list %s, which nobody has reserved", place.Index, list)
	}
	return reservation.ID, err
}

// underRevocation returns the rest of a path below this registry's /revocation/.
// The scheme may differ, since an envelope can name nothing but HTTPS.
func (r *Registry) underRevocation(address string) (rest string, ours bool) {
	if address == "" {
		return "", false
	}
	own, _ := url.Parse(r.Config.URL) // it was checked at the start
	u, err := url.Parse(address)
	if err != nil {
		return "", false
	}
	sameHost := strings.EqualFold(u.Hostname(), own.Hostname()) || OnLoopback(address) && OnLoopback(r.Config.URL)
	if !sameHost || cmp.Or(u.Port(), "443") != cmp.Or(own.Port(), "443") {
		return "", false
	}
	return strings.CutPrefix(u.Path, own.Path+"/revocation/")
}

// OnLoopback reports whether a URL names this machine.
func OnLoopback(address string) bool {
	u, err := url.Parse(address)
	if err != nil {
		return false
	}
	addr, _ := netip.ParseAddr(u.Hostname())
	return addr.IsLoopback() || u.Hostname() == "localhost"
}
