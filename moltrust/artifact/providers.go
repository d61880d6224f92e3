package artifact

import (
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/object"
)

// ParseProviders returns the DIDs in a registry's /.well-known/kyc-providers.json,
// for [Config.Providers]. The specification gives that file no format. This
// reads {"providers": [...]}, where an entry is a DID or an object with a did.
func ParseProviders(data []byte) ([]string, error) {
	const name = "providers"
	o, err := object.Parse(data)
	if err != nil {
		return nil, err
	}
	if !o.Has(name) {
		o.Fail(name, "is missing")
	}
	var providers []string
	for i, value := range o.Values(name) {
		id, ok := object.AsString(value)
		if !ok {
			id = o.AsObject(object.Index(name, i), value).String("did")
		}
		if o.Check(object.Index(name, i), did.Check(id)); o.Err() != nil {
			break
		}
		providers = append(providers, id)
	}
	if err := o.Err(); err != nil {
		return nil, err
	}
	return providers, nil
}
