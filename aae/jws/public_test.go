package jws_test

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/internal/statekey"
	"github.com/molt-go/molt/aae/jws"
	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltrust/did"
)

type publicVector struct {
	Input struct {
		Envelope string `json:"secured_aae"`
		Context  struct {
			Now    time.Time `json:"current_time"`
			Action string    `json:"requested_action"`
			Values struct {
				Amount           aae.Amount
				Currency, Domain string
			} `json:"action_context"`
			Binding struct {
				Valid bool `json:"challenge_response_valid"`
			} `json:"subject_binding"`
			Consumed    []string `json:"consumed_ids"`
			Revocations map[string]struct {
				Status  int `json:"http_status"`
				Revoked bool
			} `json:"revocation_responses"`
			Ancestors []string `json:"delegation_chain"`
		}
	}
	Expected struct {
		Result string
		Step   int    `json:"verification_step"`
		Reason string `json:"rejection_reason"`
	}
}

// RoundTrip answers in place of the vector's revocation endpoint.
func (v *publicVector) RoundTrip(r *http.Request) (*http.Response, error) {
	answer, ok := v.Input.Context.Revocations[path.Base(r.URL.Path)]
	if !ok {
		return nil, fmt.Errorf("the vector has no answer for %s", r.URL)
	}
	return &http.Response{
		StatusCode: max(answer.Status, http.StatusOK),
		Body:       io.NopCloser(strings.NewReader(fmt.Sprintf(`{"revoked":%t}`, answer.Revoked))),
	}, nil
}

func readFiles(t *testing.T, dir, pattern string) map[string][]byte {
	names, err := filepath.Glob(filepath.Join(testenv.Data(t, dir), pattern))
	require.NoError(t, err)
	files := map[string][]byte{}
	for _, name := range names {
		files[filepath.Base(name)] = must(os.ReadFile(name))
	}
	return files
}

func TestPublicVectors(t *testing.T) {
	documents := did.NewStatic()
	for _, data := range readFiles(t, "public/aae-conformance", "testkeys/did-documents/*.json") {
		documents.Put(must(did.ParseDocument(data)))
	}
	files := readFiles(t, "public/aae-conformance", "vectors/*.json")
	maps.Copy(files, readFiles(t, "public/aae-aps-cross-encoding", "*.json"))
	require.Len(t, files, 25)
	for name, data := range files {
		t.Run(name, func(t *testing.T) {
			var vector publicVector
			require.NoError(t, json.Unmarshal(data, &vector))
			c := vector.Input.Context
			const principal = "did:web:example.com:registry"
			state := new(aae.MemoryState)
			for _, id := range c.Consumed {
				must(state.Take(t.Context(), c.Now, []aae.Claim{{Key: statekey.Of("jws single_use", principal, id), Limit: 1, Expires: c.Now.Add(time.Hour)}}))
			}
			v := must(jws.NewVerifier(jws.Config{
				Resolver: documents, Principals: []string{principal}, State: state,
				Clock: func() time.Time { return c.Now }, HTTPClient: &http.Client{Transport: &vector},
			}))
			p := jws.Presentation{Envelope: vector.Input.Envelope, Ancestors: c.Ancestors}
			if c.Binding.Valid {
				p.Presenter = part(p.Envelope, 1)["credentialSubject"].(object)["id"].(string)
			}
			// The draft does not know asserted values, and takes every amount as fact.
			grant, err := v.Authorize(t.Context(), p, jws.Action{
				Name: c.Action, Value: c.Values.Amount, Currency: c.Values.Currency, Domain: c.Values.Domain, RailVerified: true,
			})
			if vector.Expected.Result == "ACCEPT" {
				require.NoError(t, err)
				assert.Equal(t, vector.Expected.Step, grant.Step)
				assert.Equal(t, principal, grant.Principal)
			} else {
				assert.Equal(t, fmt.Sprint(vector.Expected.Step, " ", vector.Expected.Reason), outcome(err))
			}
		})
	}
}

func TestPublicSubjectBinding(t *testing.T) {
	files := readFiles(t, "public/aae-subject-binding", "*")
	documents := did.NewStatic(must(did.ParseDocument(files["buyer.json"])))
	response := strings.TrimSpace(string(files["XR-01.1.response.jws"]))
	now := time.Date(2026, 11, 2, 9, 0, 0, 0, time.UTC)
	c := jws.Challenge{
		Nonce: part(response, 1)["nonce"].(string), Audience: "https://supplier.example/a2a/jsonrpc",
		EnvelopeID: "urn:uuid:09925080-9c05-5cdc-9d48-1e910816a260", ExpiresAt: now.Add(5 * time.Minute),
	}
	assert.NoError(t, jws.CheckResponse(t.Context(), documents, response, "did:example:buyer", c, now))
	c.Audience += "/other"
	assert.ErrorContains(t, jws.CheckResponse(t.Context(), documents, response, "did:example:buyer", c, now), "another challenge")
}
