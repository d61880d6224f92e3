package artifact

import (
	"encoding/json"
	"errors"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/object"
	"github.com/molt-go/molt/moltrust/internal/signing"
	"github.com/molt-go/molt/moltrust/internal/vc"
	"github.com/molt-go/molt/moltrust/revocation"
)

const (
	subjectMember = "credentialSubject"
	statusMember  = "credentialStatus"
	listEntryType = "BitstringStatusListEntry"
	// The specification gives a bare endpoint no type, and W3C demands one.
	endpointType = "MolTrustRevocationEndpoint"

	maxURLLength = 2048
)

// header is what all credentials share. Each claims struct spells these fields
// out, since an embedded struct would make every literal nest.
type header struct {
	id, issuer          string
	issuedAt, expiresAt time.Time
	status              revocation.Location
	extra               map[string]json.RawMessage
}

// readHeader reads everything outside the subject.
func readHeader(o *object.Object, maxLife time.Duration, checkID func(string) error) (header, terms) {
	h := header{id: o.Checked("id", checkID), issuer: vc.Issuer(o), status: readStatus(o)}
	period := vc.ReadPeriod(o, maxLife)
	h.issuedAt, h.expiresAt = period.From.Time, period.Until.Time
	o.Raw(subjectMember)
	o.Raw(signing.Member)
	o.Raw("type")
	o.Raw("@context")
	h.extra = o.Unread()
	ref := revocation.Ref{ID: h.id, Issuer: h.issuer, Location: h.status}
	return h, terms{id: h.id, period: period, refs: []question{{"id", ref}}}
}

// requireW3C checks the base context and type of a verifiable credential.
func requireW3C(o *object.Object) {
	if contexts := o.Values("@context"); len(contexts) == 0 || contexts[0] != `"`+vc.ContextV1+`"` && contexts[0] != `"`+vc.ContextV2+`"` {
		o.Fail("@context", "does not begin with a W3C credentials context")
	}
	if !slices.Contains(o.Strings("type"), vc.Type) {
		o.Fail("type", "does not include %s", vc.Type)
	}
}

func requireContext(o *object.Object, context string) {
	if !slices.Contains(o.Values("@context"), `"`+context+`"`) {
		o.Fail("@context", "does not include %s", context)
	}
}

func readStatus(o *object.Object) revocation.Location {
	entries := o.Values(statusMember)
	if len(entries) == 0 {
		return revocation.Location{}
	}
	if len(entries) > 1 {
		o.Fail(statusMember, "has more than one entry")
	}
	s := o.AsObject(statusMember, entries[0])
	if s.OptionalString("type") != listEntryType && !s.Has("statusListCredential") {
		return revocation.Location{Endpoint: s.Checked("id", checkURL)}
	}
	// Older kinds of list order or encode their bits differently.
	object.OneOf(s, "type", listEntryType)
	if s.Has("statusPurpose") {
		object.OneOf(s, "statusPurpose", "revocation")
	}
	if s.Has("statusSize") && s.Count("statusSize", false) != 1 {
		s.Fail("statusSize", "is not 1")
	}
	l := revocation.Location{List: s.Checked("statusListCredential", checkURL), Index: s.Count("statusListIndex", true)}
	// §2.9 puts the endpoint in id, where W3C has a mere name such as "list#7".
	if id := s.OptionalString("id"); checkURL(id) == nil && !strings.Contains(id, "#") {
		l.Endpoint = id
	}
	return l
}

func checkURL(s string) error {
	if u, err := url.Parse(s); err != nil || len(s) > maxURLLength || u.Host == "" || u.Scheme != "https" && u.Scheme != "http" {
		return errors.New("is not an HTTP URL of at most 2048 characters")
	}
	return nil
}

func writeStatus(l revocation.Location, id string) (map[string]any, error) {
	endpoint := strings.ReplaceAll(l.Endpoint, "{id}", url.PathEscape(id))
	if l.List == "" {
		return map[string]any{"id": endpoint, "type": endpointType}, nil
	}
	index := strconv.Itoa(l.Index)
	if endpoint == "" {
		endpoint = l.List + "#" + index
	} else if err := checkURL(endpoint); err != nil {
		return nil, fault.At(statusMember+".id", err)
	}
	return map[string]any{
		"id": endpoint, "type": listEntryType, "statusPurpose": "revocation", "statusListIndex": index, "statusListCredential": l.List,
	}, nil
}

// lifetime is how long a kind of credential is issued for.
type lifetime struct{ usual, most time.Duration }

// credential returns a credential's members, with the defaults filled in.
func (i *issuer) credential(h header, contexts, types []string, life lifetime, subject map[string]any) (map[string]any, error) {
	if err := i.is("issuer", h.issuer); err != nil {
		return nil, err
	}
	base, from, until := vc.ContextV1, "issuanceDate", "expirationDate"
	if i.dataIntegrity {
		base, from, until = vc.ContextV2, "validFrom", "validUntil"
		if h.id == "" {
			h.id = "urn:uuid:" + GenerateID()
		}
	}
	h.id, h.issuedAt = orNewID(h.id), i.orNow(h.issuedAt)
	if h.expiresAt.IsZero() {
		if life.usual == 0 {
			return nil, fault.Malformed(until, "is missing: set ExpiresAt")
		}
		h.expiresAt = h.issuedAt.Add(life.usual)
	}
	// Our "now" is a whole second, so the caller's now plus the most runs over by a fraction.
	if over := h.expiresAt.Sub(h.issuedAt.Add(life.most)); over >= time.Second {
		return nil, fault.Malformed(until, "makes it last more than %d days", int(life.most/day))
	} else if over > 0 {
		h.expiresAt = h.issuedAt.Add(life.most)
	}
	members := map[string]any{
		"@context": append([]string{base}, contexts...), "type": append([]string{vc.Type}, types...),
		"id": h.id, "issuer": i.signer.DID(), from: object.FormatTime(h.issuedAt), until: object.FormatTime(h.expiresAt),
		subjectMember: subject,
	}
	if h.status != (revocation.Location{}) {
		status, err := writeStatus(h.status, h.id)
		if err != nil {
			return nil, err
		}
		members[statusMember] = status
	}
	return members, object.Merge(members, h.extra, signing.Member, statusMember, "issuanceDate", "expirationDate", "validFrom", "validUntil")
}

func issuerProof(o *object.Object, issuer string) []signedBy {
	return []signedBy{{signing.Read(o, signing.Member), issuer}}
}
