package aae_test

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/testvectors"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// typical returns the vector of that name: an envelope with every member, and a
// request that it allows.
func typical(t testing.TB) ([]byte, aae.Request) {
	cases, err := testvectors.Load[testvectors.AAEDecision]()
	require.NoError(t, err)
	require.Equal(t, "typical", cases[0].Name)
	var r aae.Request
	require.NoError(t, json.Unmarshal(cases[0].Request, &r))
	return cases[0].Envelope, r
}

func parse(t require.TestingT, data []byte, opts ...aae.Option) *aae.Envelope {
	e, err := aae.Parse(data, opts...)
	require.NoError(t, err)
	return e
}

func build(t require.TestingT, terms aae.Terms, opts ...aae.Option) *aae.Envelope {
	e, err := aae.New(terms, opts...)
	require.NoError(t, err)
	return e
}

// with returns data with the member at a dotted path set to raw JSON, or
// removed if raw is empty.
func with(t testing.TB, data []byte, path, raw string) []byte {
	var members map[string]json.RawMessage
	require.NoError(t, json.Unmarshal(data, &members))
	switch name, rest, deeper := strings.Cut(path, "."); {
	case deeper:
		members[name] = with(t, members[name], rest, raw)
	case raw == "":
		delete(members, name)
	default:
		members[name] = json.RawMessage(raw)
	}
	data, err := json.Marshal(members)
	require.NoError(t, err)
	return data
}

var noon = time.Date(2026, 3, 25, 12, 0, 0, 0, time.UTC)

// plainTerms allow the actions for a day around noon, with no constraint.
func plainTerms(actions ...string) aae.Terms {
	return aae.Terms{
		Mandate: aae.Mandate{
			Purpose: []string{"general"}, AllowedActions: actions,
			Delegation: aae.Delegation{Allowed: true, MaxDepth: 7, MaxSubAgents: 5},
		},
		Validity: aae.Validity{
			Issuer: "did:example:principal", HolderBinding: "did:example:agent",
			IssuedAt: noon.Add(-12 * time.Hour), ExpiresAt: noon.Add(12 * time.Hour),
			RevocationEndpoint: "https://registry.example/revocation/1",
		},
	}
}

func members(faults []aae.Fault) (list []string) {
	for _, f := range faults {
		list = append(list, f.Member)
	}
	return list
}
