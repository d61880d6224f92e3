package moltsim_test

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/testvectors"
)

func Example() {
	// A carrier issues a MoltSIM and hands it over once.
	draft := moltsim.Profile{Carrier: "carrier.example", CallBase: "https://call.carrier.example"}
	issued, err := moltsim.Issue(draft, "SOLR", moltprotocol.GenerateKey(), time.Now())
	if err != nil {
		panic(err)
	}
	file, _ := issued.Reveal()

	// The agent reads it. Load does the same for a path.
	sim, err := moltsim.Parse(file)
	fmt.Println(sim.Number.Nation(), sim.Carrier, err)
	// Output: SOLR carrier.example <nil>
}

// json.Marshal leaves the private key out, and Reveal keeps it.
func ExampleProfile_Reveal() {
	draft := moltsim.Profile{Carrier: "carrier.example", CallBase: "https://call.carrier.example"}
	sim, err := moltsim.Issue(draft, "SOLR", moltprotocol.GenerateKey(), time.Now())
	if err != nil {
		panic(err)
	}
	marshaled, err := json.Marshal(sim)
	if err != nil {
		panic(err)
	}
	revealed, err := sim.Reveal()
	if err != nil {
		panic(err)
	}
	fmt.Println("json.Marshal has the key:", strings.Contains(string(marshaled), `"private_key"`))
	fmt.Println("Reveal has the key:", strings.Contains(string(revealed), `"private_key"`))
	// Output:
	// json.Marshal has the key: false
	// Reveal has the key: true
}

var rootKey, carrierKey = moltprotocol.GenerateKey(), moltprotocol.GenerateKey()

func issue(t testing.TB, draft moltsim.Profile) (*moltsim.Profile, string) {
	now := time.Now()
	certificate, err := certchain.IssueCarrier(certchain.CarrierCertificate{
		Carrier: "a.example", CarrierKey: carrierKey.PublicKey(), Issuer: "root.example", IssuedAt: now, ExpiresAt: now.Add(time.Hour),
	}, rootKey)
	require.NoError(t, err)
	draft.CarrierCertificate, draft.CallBase = &certificate, "https://a.example/call/"
	sim, err := moltsim.Issue(draft, "SOLR", carrierKey, now)
	require.NoError(t, err)
	return sim, reveal(t, sim)
}

func reveal(t testing.TB, sim *moltsim.Profile) string {
	data, err := sim.Reveal()
	require.NoError(t, err)
	return string(data)
}

func TestIssueSaveLoad(t *testing.T) {
	sim, text := issue(t, moltsim.Profile{})
	assert.Equal(t, "https://a.example/call/"+sim.Number.String()+"/tasks/:id/reply", sim.ReplyURL)
	path := filepath.Join(t.TempDir(), "sim.json")
	_, err := moltsim.Load(path)
	require.ErrorIs(t, err, fs.ErrNotExist)
	require.NoError(t, sim.Save(path))
	require.ErrorIs(t, sim.Save(path), fs.ErrExist)
	require.ErrorIs(t, new(moltsim.Profile).Save(path), moltsim.ErrMalformed)
	loaded, err := moltsim.Load(path)
	require.NoError(t, err)
	assert.Equal(t, text, reveal(t, loaded))

	chain, err := loaded.Chain()
	require.NoError(t, err)
	_, err = certchain.Trust{Roots: []certchain.Root{{Issuer: "root.example", Key: rootKey.PublicKey()}}, UnlistedNationsOpen: true}.Verify(chain, time.Now())
	require.NoError(t, err)
	loaded.CarrierCertificate = nil
	_, err = loaded.Chain()
	require.ErrorContains(t, err, "carrier link: missing")
	loaded.Registration = nil
	_, err = loaded.Chain()
	require.ErrorContains(t, err, "registration link: missing")
	_, err = (*moltsim.Profile)(nil).Chain()
	require.ErrorIs(t, err, moltsim.ErrMalformed)
}

func TestAnAgentMayKeepItsKey(t *testing.T) {
	own := moltprotocol.GenerateKey()
	_, text := issue(t, moltsim.Profile{PublicKey: own.PublicKey()})
	assert.NotContains(t, text, "private_key")
	sim, err := moltsim.Parse([]byte(text))
	require.NoError(t, err)
	sim.PrivateKey = own
	assert.NoError(t, sim.Check())
}

func TestIssueRefuses(t *testing.T) {
	draft := moltsim.Profile{Carrier: "a.example"}
	_, err := moltsim.Issue(draft, "SOLR", nil, time.Now())
	require.ErrorIs(t, err, moltprotocol.ErrNoKey)
	_, err = moltsim.Issue(draft, "solar", carrierKey, time.Now())
	require.ErrorContains(t, err, "four capital letters")
	_, err = moltsim.Issue(draft, "SOLR", carrierKey, time.Now())
	require.ErrorContains(t, err, "carrier_call_base")
}

func TestSavedForms(t *testing.T) {
	sim, text := issue(t, moltsim.Profile{})
	withNumber := strings.Replace(text, `/call",`, "/call/"+sim.Number.String()+`",`, 1)
	for _, variant := range []string{text, withNumber, `{"agent":{},"moltsim":` + text + `}`, `{"profile":` + text + `}`} {
		for form, data := range testenv.SavedForms(variant) {
			parsed, err := moltsim.Parse(data)
			require.NoError(t, err, form)
			assert.Equal(t, text, reveal(t, parsed), form)
		}
	}
	var config struct{ SIM moltsim.Profile }
	require.NoError(t, json.Unmarshal([]byte(`{"SIM":{"note":"kept",`+text[1:]+`}`), &config))
	assert.Contains(t, reveal(t, &config.SIM), `"note": "kept"`)
}

func TestFaultsAreNamed(t *testing.T) {
	sim, text := issue(t, moltsim.Profile{})
	other, otherText := issue(t, moltsim.Profile{})
	var foreign map[string]json.RawMessage
	require.NoError(t, json.Unmarshal([]byte(otherText), &foreign))
	with := func(name string, value any) string {
		var members map[string]any
		require.NoError(t, json.Unmarshal([]byte(text), &members))
		members[name] = value
		data, err := json.Marshal(members)
		require.NoError(t, err)
		return string(data)
	}
	otherCarrier := *sim.CarrierCertificate
	otherCarrier.Carrier = "b.example"
	secret := sim.PrivateKey.Reveal()
	for data, want := range map[string]string{
		"":                                "malformed: unexpected end",
		"{}":                              "no MoltSIM",
		`{"moltsim":{},"profile":{}}`:     "both",
		text + strings.Repeat(" ", 1<<20): "larger than the limit",
		text[:strings.Index(text, secret)+len(secret)]:                        "unexpected end",
		with("version", "2"):                                                  "version",
		with("version", 1):                                                    `"version": expected a string`,
		with("signature_algorithm", "RSA"):                                    "signature_algorithm",
		with("Carrier", "b.example"):                                          `must be spelled "carrier"`,
		with("carrier", ""):                                                   "malformed: carrier",
		with("agent_id", ""):                                                  "agent_id is missing",
		with("molt_number", ""):                                               "molt_number is missing",
		with("public_key", nil):                                               "public_key is missing",
		with("carrier_public_key", ""):                                        "carrier_public_key is missing",
		with("timestamp_window_seconds", -1):                                  "negative",
		with("carrier_call_base", "ftp://a"):                                  "carrier_call_base",
		with("inbox_url", "/tasks"):                                           "inbox_url",
		with("private_key", secret[:60]):                                      "malformed: private_key",
		with("public_key", secret):                                            "malformed: public_key",
		with("private_key", other.PrivateKey.Reveal()):                        "mismatch: private_key",
		with("molt_number", other.Number):                                     "mismatch: public_key",
		with("carrier_public_key", other.PublicKey):                           "registration link: bad signature",
		with("carrier_certificate", otherCarrier):                             "mismatch: carrier_certificate",
		with("registration_certificate", foreign["registration_certificate"]): "another number",
	} {
		_, err := moltsim.Parse([]byte(data))
		require.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), secret[24:40])
	}
	_, err := moltsim.Load(text)
	assert.NotContains(t, err.Error(), secret[24:40])
}

func TestThePrivateKeyNeverShows(t *testing.T) {
	_, text := issue(t, moltsim.Profile{})
	sim, err := moltsim.Parse([]byte(`{"token":"also secret",` + text[1:]))
	require.NoError(t, err)
	var out strings.Builder
	for _, v := range []any{sim, *sim, struct{ hidden moltsim.Profile }{*sim}} {
		fmt.Fprintf(&out, "%v %+v %#v %s", v, v, v, v)
		require.NoError(t, json.NewEncoder(&out).Encode(v))
		slog.New(slog.NewJSONHandler(&out, nil)).Info("", "sim", v)
	}
	assert.Contains(t, out.String(), sim.Number.String())
	assert.NotContains(t, out.String(), sim.PrivateKey.Reveal()[24:40])
	assert.NotContains(t, out.String(), "also secret")
}

func TestVectorSIMsLoad(t *testing.T) {
	cases, err := testvectors.Load[testvectors.Delivery]()
	require.NoError(t, err)
	require.NotEmpty(t, cases)
	for _, c := range cases {
		_, err := moltsim.Parse(c.File.Sims[c.Sim])
		require.NoError(t, err, c.Sim)
	}
}

func TestRecordedSIMsVerify(t *testing.T) {
	recorded := testenv.Exchanges(t, "well-known", "provisioning")
	root, err := certchain.Parse[certchain.Root]([]byte(recorded["molt-root"].Response.Body))
	require.NoError(t, err)
	nations, err := certchain.Parse[certchain.NationDocument]([]byte(recorded["molt-nation"].Response.Body))
	require.NoError(t, err)
	trust := certchain.Trust{Roots: []certchain.Root{root}, Nations: []certchain.Nation{{Code: "SOLR", Type: moltprotocol.NationOpen}}}
	for _, entry := range nations.Nations {
		trust.Nations = append(trust.Nations, certchain.Nation{Code: entry.Delegation.Nation, Type: entry.Type, Key: entry.Delegation.NationKey})
	}
	files := testenv.Recorded[map[string]json.RawMessage](t, "moltsims")
	require.Len(t, files, 28)
	for name, file := range files {
		sim, err := moltsim.Parse(file)
		require.NoError(t, err, name)
		assert.JSONEq(t, string(file), reveal(t, sim))
		chain, err := sim.Chain()
		require.NoError(t, err)
		chain.Delegations = nations.Delegations()
		_, err = trust.Verify(chain, recorded["molt-root"].Now().Add(time.Minute))
		assert.NoError(t, err, name)
	}
	for _, name := range []string{"create-agent-with-endpoint-challenge", "self-signup", "reprovision-moltsim"} {
		_, err := moltsim.Parse([]byte(recorded[name].Response.Body))
		assert.NoError(t, err, name)
	}
}

func FuzzParse(f *testing.F) {
	_, text := issue(f, moltsim.Profile{})
	f.Add([]byte(text))
	f.Add([]byte(`{"moltsim":` + text + `}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		if sim, err := moltsim.Parse(data); err == nil {
			again, err := moltsim.Parse([]byte(reveal(t, sim)))
			require.NoError(t, err)
			require.Equal(t, sim.Number, again.Number)
		}
	})
}
