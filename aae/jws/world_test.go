package jws_test

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/jws"
	"github.com/molt-go/molt/moltrust/did"
)

type object = map[string]any

const audience = "https://hotel.example"

var (
	noon    = time.Date(2026, 5, 20, 12, 0, 0, 0, time.UTC)
	book    = jws.Action{Name: "book", Value: "100", Currency: "USD", Domain: "hotels.example", RailVerified: true}
	errDown = errors.New("down")
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// outcome is "ok", the step and reason of a rejection, or another error's text.
func outcome(err error) string {
	var r *jws.Rejection
	switch {
	case err == nil:
		return "ok"
	case errors.As(err, &r):
		return fmt.Sprint(r.Step, " ", r.Reason)
	}
	return err.Error()
}

func part(text string, i int) (o object) {
	_ = json.Unmarshal(must(base64.RawURLEncoding.DecodeString(strings.Split(text, ".")[i])), &o)
	return o
}

func signRaw(s *did.Signer, header, payload []byte) string {
	signed := base64.RawURLEncoding.EncodeToString(header) + "." + base64.RawURLEncoding.EncodeToString(payload)
	return signed + "." + base64.RawURLEncoding.EncodeToString(must(s.Sign(nil, []byte(signed), nil)))
}

// resign sets members of a JWS to raw JSON, or removes them if it is empty, and
// signs again. A path starts at "header", "payload" or "aae".
func resign(s *did.Signer, text string, pathsAndValues ...string) string {
	root := object{"header": part(text, 0), "payload": part(text, 1)}
	for i := 0; i < len(pathsAndValues); i += 2 {
		path, raw := pathsAndValues[i], pathsAndValues[i+1]
		if strings.HasPrefix(path, "aae.") {
			path = "payload.credentialSubject." + path
		}
		o, names := root, strings.Split(path, ".")
		for ; len(names) > 1; names = names[1:] {
			o = o[names[0]].(object)
		}
		if o[names[0]] = json.RawMessage(raw); raw == "" {
			delete(o, names[0])
		}
	}
	return signRaw(s, must(json.Marshal(root["header"])), must(json.Marshal(root["payload"])))
}

type world struct {
	now                   time.Time
	documents             *did.Static
	principal, agent, sub *did.Signer
}

func newWorld() *world {
	w := &world{now: noon, documents: did.NewStatic()}
	w.principal, w.agent, w.sub = w.signer(), w.signer(), w.signer()
	return w
}

func (w *world) signer() *did.Signer {
	s := must(did.GenerateSigner())
	w.documents.Put(s.Document())
	return s
}

func (w *world) verifier(edits ...func(*jws.Config)) *jws.Verifier {
	c := jws.Config{Resolver: w.documents, Principals: []string{w.principal.DID()}, Audience: audience, Clock: func() time.Time { return w.now }}
	for _, edit := range edits {
		edit(&c)
	}
	return must(jws.NewVerifier(c))
}

func envelope(subject *did.Signer, edits ...func(*jws.Envelope)) jws.Envelope {
	e := jws.Envelope{
		Subject: subject.DID(), Actions: []string{"read", "book"}, MaxDepth: 2,
		NotBefore: noon.Add(-time.Hour), NotAfter: noon.Add(4 * time.Hour),
		Constraints: jws.Constraints{
			MaxValue: &jws.MaxValue{Value: "500", Currency: "USD"},
			Domains:  &jws.Domains{Names: []string{"hotels.example", "kayaks.example"}},
			Rate:     &jws.Rate{Count: 100, Window: time.Hour},
		},
	}
	for _, edit := range edits {
		edit(&e)
	}
	return e
}

func (w *world) root(edits ...func(*jws.Envelope)) string {
	return must(jws.Issue(w.principal, envelope(w.agent, edits...)))
}

// present shows the first envelope, as its proven subject, with the rest as ancestors.
func present(s *did.Signer, envelopes ...string) jws.Presentation {
	return jws.Presentation{Envelope: envelopes[0], Ancestors: envelopes[1:], Presenter: s.DID()}
}

func try(v *jws.Verifier, p jws.Presentation, a jws.Action) string {
	_, err := v.Authorize(context.Background(), p, a)
	return outcome(err)
}

// brokenState gives no counts, with or without an error.
type brokenState struct{ err error }

func (s brokenState) Count(context.Context, time.Time, []aae.Claim) ([]int, error) { return nil, s.err }
func (s brokenState) Take(context.Context, time.Time, []aae.Claim) ([]int, error)  { return nil, s.err }
