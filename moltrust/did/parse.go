package did

import (
	"encoding/json"

	"github.com/molt-go/molt/moltrust/internal/object"
)

const servicesMember = "service"

// ParseDocument reads a DID document. It reads Ed25519 keys as
// publicKeyMultibase with or without the multicodec header, publicKeyHex,
// publicKeyBase58 or publicKeyJwk.
//
// A method that is of another type, malformed or weak is left out of Keys and
// verifies nothing, and so is an id that has two different definitions.
// [Document.Key] gives the reason. A malformed service is left out of Services.
// All of these are kept for writing the document again. A JWK that holds its
// private key refuses the whole document, which nobody should pass on.
func ParseDocument(data []byte) (*Document, error) {
	o, err := object.Parse(data)
	if err != nil {
		return nil, err
	}
	d := &Document{
		ID:          o.Checked("id", Check),
		Created:     o.OptionalTime("created"),
		Updated:     o.OptionalTime("updated"),
		Deactivated: o.Bool("deactivated"),
		parsedBytes: len(o.Text()),
	}
	if o.Has("@context") {
		d.context = json.RawMessage(o.Raw("@context"))
	}
	if o.Has("controller") {
		d.Controllers = o.Strings("controller")
	}
	for _, controller := range d.Controllers {
		o.Check("controller", Check(controller))
	}
	if o.Has("alsoKnownAs") {
		d.AlsoKnownAs = o.Strings("alsoKnownAs")
	}
	// Each key gets a copy of the id, so its length has to be known good.
	if err := o.Err(); err != nil {
		return nil, err
	}
	d.readMethods(o)
	d.readServices(o)
	d.Extra = o.Unread()
	if err := o.Err(); err != nil {
		return nil, err
	}
	return d, nil
}

// UnmarshalJSON is [ParseDocument].
func (d *Document) UnmarshalJSON(data []byte) error {
	parsed, err := ParseDocument(data)
	if err == nil {
		*d = *parsed
	}
	return err
}

func (d *Document) readServices(o *object.Object) {
	for i, value := range o.Values(servicesMember) {
		s := o.Apart(object.Index(servicesMember, i), value)
		if service := readService(s); s.Err() == nil {
			d.Services = append(d.Services, service)
		} else {
			d.keep(servicesMember, value)
		}
	}
}

func readService(s *object.Object) Service {
	if !s.Has("serviceEndpoint") {
		s.Fail("serviceEndpoint", "is missing")
	}
	return Service{
		ID: s.OptionalString("id"), Types: s.Strings("type"), Endpoint: json.RawMessage(s.Raw("serviceEndpoint")), Extra: s.Unread(),
	}
}

// keep saves an element of a list that Keys and Services cannot hold.
func (d *Document) keep(list, value string) {
	if d.foreign == nil {
		d.foreign = map[string][]json.RawMessage{}
	}
	d.foreign[list] = append(d.foreign[list], json.RawMessage(value))
}
