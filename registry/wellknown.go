package registry

import (
	_ "embed" // for the OpenAPI file
	"encoding/json"

	"github.com/molt-go/molt/moltrust/did"
)

// anchorService is the type of the service that names the operator's wallet (§6.3).
const anchorService = "MolTrustAnchorWallet"

//go:embed openapi.json
var openAPIFile string

func (r *Registry) operatorDocument() *did.Document {
	d := r.config.Signer.Document()
	d.Services = []did.Service{{ID: d.ID + "#registry", Types: []string{"MolTrustRegistry"}, Endpoint: quoted(r.config.URL)}}
	if r.config.Publisher != nil {
		d.Services = append(d.Services, did.Service{ID: d.ID + "#anchors", Types: []string{anchorService}, Endpoint: quoted(r.config.Publisher.Sender())})
	}
	return d
}

func (r *Registry) ownDocument(*call) (any, error) { return r.document, nil }

func (r *Registry) openAPI(*call) (any, error) { return json.RawMessage(openAPIFile), nil }

func (r *Registry) health(c *call) (any, error) {
	_, err := r.store.LastChange(c.ctx)
	return map[string]string{"status": "ok"}, err
}

func (r *Registry) kycProviders(*call) (any, error) {
	providers := []map[string]string{}
	for _, id := range r.config.KYCProviders {
		providers = append(providers, map[string]string{"did": id})
	}
	return map[string]any{"providers": providers}, nil
}
