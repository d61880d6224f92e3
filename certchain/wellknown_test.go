package certchain_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltprotocol"
)

// rewrite checks that a document comes out as it went in.
func rewrite[D certchain.Document](t *testing.T, text string) D {
	d, err := certchain.Parse[D]([]byte(text))
	require.NoError(t, err)
	assert.JSONEq(t, text, string(must(json.Marshal(d))))
	return d
}

func TestRecordedCardsAndDocuments(t *testing.T) {
	recorded := testenv.Exchanges(t, "well-known", "agent-cards")
	root := rewrite[certchain.Root](t, recorded["molt-root"].Response.Body)
	carrier := rewrite[certchain.CarrierDocument](t, recorded["molt-carrier"].Response.Body)
	nations := rewrite[certchain.NationDocument](t, recorded["molt-nation"].Response.Body)

	trust := certchain.Trust{Roots: []certchain.Root{root}, Nations: []certchain.Nation{{Code: "SOLR", Type: moltprotocol.NationOpen}}}
	type pair struct {
		Key moltprotocol.PublicKey `json:"public_key"`
	}
	for code, owner := range testenv.Recorded[struct{ Nations map[string]pair }](t, "keys").Nations {
		trust.Nations = append(trust.Nations, certchain.Nation{Code: code, Type: moltprotocol.NationOrg, Key: owner.Key})
	}
	verified := 0
	for name, e := range recorded {
		if !strings.HasPrefix(name, "card-") || e.Response.Status != 200 {
			continue
		}
		chain := must(certchain.ChainFromCard(must(moltprotocol.ParseCard([]byte(e.Response.Body))), carrier.Certificate))
		_, err := trust.Verify(chain, e.Now())
		require.NoError(t, err, name)
		chain.Delegations = nations.Delegations()
		_, err = trust.Verify(chain, e.Now())
		require.NoError(t, err, name)
		verified++
	}
	assert.Equal(t, 5, verified)
}

func documents() (root, carrier, nation string) {
	trust, chain := orgChain()
	entry := certchain.NationEntry{Type: moltprotocol.NationOrg, Name: "Acme", VerifiedDomain: "acme.example", Delegation: delegation("a.example", carrierKey.PublicKey(), time.Time{})}
	text := func(v any) string { return string(must(json.MarshalIndent(v, "", " "))) }
	return text(trust.Roots[0]), text(certchain.CarrierDocument{Certificate: chain.Carrier}),
		text(certchain.NationDocument{Carrier: "a.example", Nations: []certchain.NationEntry{entry}})
}

func refused[D certchain.Document](t *testing.T, text string, edits ...string) {
	for i := 0; i < len(edits); i += 2 {
		require.Contains(t, text, edits[i])
		d, err := certchain.Parse[D]([]byte(strings.Replace(text, edits[i], edits[i+1], 1)))
		assert.ErrorIs(t, err, certchain.ErrMalformed, edits[i+1])
		assert.Zero(t, d)
	}
}

func TestDocuments(t *testing.T) {
	root, carrier, nation := documents()
	rewrite[certchain.CarrierDocument](t, carrier)
	parsed := rewrite[certchain.NationDocument](t, nation)
	assert.True(t, parsed.Delegations()[0].ExpiresAt.IsZero())

	refused[certchain.Root](t, root, `"1"`, `"2"`, `"Ed25519"`, `"RSA"`, `"issuer"`, `"Issuer"`, "MCow", "XCow")
	refused[certchain.CarrierDocument](t, carrier, "a.example", "b.example", `"certificate"`, `"other"`, `"expires_at"`, `"expires"`)
	// The last of these is Go's zero time, which must not be read as "never".
	refused[certchain.NationDocument](t, nation, `"nations"`, `"other"`, `"ACME"`, `"FORG"`, `null`, `"never"`, `null`, `-62135596800`)

	parsed.Nations = append(parsed.Nations, parsed.Nations[0])
	for _, bad := range []any{parsed, certchain.Root{}} {
		_, err := json.Marshal(bad)
		assert.ErrorIs(t, err, certchain.ErrMalformed)
	}
}

func TestLoad(t *testing.T) {
	root, _, _ := documents()
	path := filepath.Join(t.TempDir(), "molt-root.json")
	_, err := certchain.Load[certchain.Root](path)
	require.ErrorIs(t, err, os.ErrNotExist)
	for form, data := range testenv.SavedForms(root) {
		require.NoError(t, os.WriteFile(path, data, 0o600))
		assert.Equal(t, rootKey.PublicKey(), must(certchain.Load[certchain.Root](path)).Key, form)
	}
	_, err = certchain.Load[certchain.Registration](path)
	require.ErrorContains(t, err, path)
}

func FuzzParse(f *testing.F) {
	root, carrier, nation := documents()
	_, chain := orgChain()
	for _, v := range []any{json.RawMessage(root), json.RawMessage(carrier), json.RawMessage(nation), chain.Registration, chain.Carrier, chain.Delegations[0]} {
		f.Add(must(json.Marshal(v)))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		stable[certchain.Root](t, data)
		stable[certchain.CarrierDocument](t, data)
		stable[certchain.NationDocument](t, data)
		stable[certchain.Registration](t, data)
		stable[certchain.CarrierCertificate](t, data)
		stable[certchain.Delegation](t, data)
	})
}

func stable[D certchain.Document](t *testing.T, data []byte) {
	if d, err := certchain.Parse[D](data); err == nil {
		require.Equal(t, d, must(certchain.Parse[D](must(json.Marshal(d)))))
	}
}
