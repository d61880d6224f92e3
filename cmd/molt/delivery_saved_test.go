package main

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httputil"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua/moltuatest"
)

// A deliverySample is one valid delivery, and the ways in which it can be saved.
type deliverySample struct {
	t      testing.TB
	sim    string
	header http.Header
	body   string
}

func newDeliverySample(t testing.TB) deliverySample {
	return newDeliverySampleOf(t, `héllo <"you">, 世界`)
}

func newDeliverySampleOf(t testing.TB, text string) deliverySample {
	carrier := moltuatest.NewCarrier()
	request := carrier.Valid(text)
	body, err := io.ReadAll(request.Body)
	require.NoError(t, err)
	s := deliverySample{t, filepath.Join(t.TempDir(), "sim.json"), request.Header, string(body)}
	require.NoError(t, carrier.SIM.Save(s.sim))
	return s
}

func (s deliverySample) verify(t *testing.T, saved string, flags ...string) outcome {
	return moltWithInput(t, saved, append([]string{"delivery", "verify", "--sim", s.sim, "-"}, flags...)...)
}

func (s deliverySample) withHeader(name, value string) deliverySample {
	s.header = s.header.Clone()
	s.header.Add(name, value)
	return s
}

func (s deliverySample) withBody(body string) deliverySample {
	s.body = body
	return s
}

func (s deliverySample) json(members map[string]any) string {
	data, err := json.MarshalIndent(members, "", "  ")
	require.NoError(s.t, err)
	return string(data)
}

func (s deliverySample) dump(encoding ...string) string {
	data, err := httputil.DumpRequest(&http.Request{
		Method: http.MethodPost, RequestURI: "/hook", Host: "agent.example", ProtoMajor: 1, ProtoMinor: 1,
		Header: s.header, Body: io.NopCloser(strings.NewReader(s.body)), TransferEncoding: encoding,
	}, true)
	require.NoError(s.t, err)
	return string(data)
}

func (s deliverySample) harEntry(postData map[string]any) map[string]any {
	headers := []harHeader{{":method", "POST"}, {":authority", "agent.example"}}
	for name, values := range s.header {
		for _, value := range values {
			headers = append(headers, harHeader{strings.ToLower(name), value})
		}
	}
	request := map[string]any{"url": "https://agent.example/hook", "headers": headers, "postData": postData, "bodySize": -1}
	return map[string]any{"startedDateTime": "2027-01-15T08:00:00Z", "request": request}
}

func (s deliverySample) har(entries ...any) string {
	return s.json(map[string]any{"log": map[string]any{"version": "1.2", "entries": entries}})
}

// forms returns the delivery in each form, by name.
func (s deliverySample) forms() map[string]string {
	last, joined := map[string]string{}, map[string]string{}
	for name, values := range s.header {
		last[name], joined[strings.ToLower(name)] = values[len(values)-1], strings.Join(values, ",")
	}
	encoded := base64.StdEncoding.EncodeToString([]byte(s.body))
	page := map[string]any{
		"request":    map[string]any{"url": "https://agent.example/", "headers": []any{}},
		"_initiator": json.RawMessage(strings.Repeat(`{"parent":`, 70) + "null" + strings.Repeat("}", 70)),
	}
	return map[string]string{
		"dump":           s.dump(),
		"dump in chunks": s.dump("chunked"),
		"HTTP/2":         ":method: POST\n:path: /hook\n" + strings.SplitN(s.dump(), "\n", 2)[1],
		"HAR":            s.har(page, s.harEntry(map[string]any{"text": s.body}), page),
		"HAR in base64":  s.har(s.harEntry(map[string]any{"text": encoded, "encoding": "base64"})),
		"API Gateway 1":  s.json(map[string]any{"headers": last, "multiValueHeaders": s.header, "body": s.body, "isBase64Encoded": false}),
		"API Gateway 2":  s.json(map[string]any{"version": "2.0", "headers": joined, "body": encoded, "isBase64Encoded": true}),
		"load balancer":  s.json(map[string]any{"headers": nil, "multiValueHeaders": s.header, "body": s.body, "isBase64Encoded": false}),
		"Go, string":     s.json(map[string]any{"headers": s.header, "body": s.body}),
		"Go, bytes":      s.json(map[string]any{"Header": s.header, "Body": []byte(s.body)}),
	}
}

func TestEveryFormOfASavedDelivery(t *testing.T) {
	s := newDeliverySample(t)
	want := s.verify(t, s.dump())
	require.Contains(t, want.stdout, "verified", want.stderr)
	for form, saved := range s.forms() {
		got := s.verify(t, saved)
		assert.Equal(t, want.stdout, got.stdout, "%s: %s", form, got.stderr)
		assert.Equal(t, form == "Go, bytes", strings.Contains(got.stderr, "read as base64"), form)
		if strings.HasPrefix(saved, "{") {
			for how, text := range testenv.SavedForms(saved) {
				assert.Equal(t, got, s.verify(t, string(text)), "%s, %s", form, how)
			}
		}
	}
	for form, saved := range s.withBody(strings.Replace(s.body, "you", "me!", 1)).forms() {
		assert.Contains(t, s.verify(t, saved).stderr, "did not sign this body", form)
	}
	for _, name := range []string{moltprotocol.HeaderIdentity, moltprotocol.HeaderIdentityAttest, moltprotocol.HeaderCaller} {
		for form, saved := range s.withHeader(name, s.header.Get(name)).forms() {
			got := s.verify(t, saved)
			assert.Equal(t, 1, got.status, form)
			assert.Regexp(t, name+".*(repeated|more than once)", got.stderr, form)
		}
	}

	headers, err := json.Marshal(s.header)
	require.NoError(t, err)
	assert.Equal(t, want, s.verify(t, string(headers), "--body", tempFile(t, "body", s.body)))

	head, _, _ := strings.Cut(s.dump("chunked"), "\r\n\r\n")
	inside := strings.Index(s.body, "é") + 1
	chunks := fmt.Sprintf("%x;a=b\n%s\n%X\n%s\n0\n\n", inside, s.body[:inside], len(s.body)-inside, s.body[inside:])
	assert.Equal(t, want, s.verify(t, head+"\n\n"+chunks), "a chunk ends inside a character")
	inChunks := map[string]any{"text": []byte(chunks), "encoding": "base64"}
	assert.Equal(t, want, s.verify(t, s.har(s.withHeader("Transfer-Encoding", "chunked").harEntry(inChunks))), "a HAR file with the chunks")
	assert.Equal(t, want, s.verify(t, head+"\n\n"+s.body), "the chunks were joined before saving")
}

func TestAVerifiedDeliveryNamesWhatAWebhookWouldStillRefuse(t *testing.T) {
	s := newDeliverySample(t)
	length := func(more int) deliverySample { return s.withHeader("Content-Length", fmt.Sprint(len(s.body)+more)) }
	large := newDeliverySampleOf(t, strings.Repeat("a", 4<<20))
	for want, got := range map[string]outcome{
		fmt.Sprintf("Content-Length says %d bytes", len(s.body)+1): s.verify(t, length(1).withBody("\n"+s.body).dump()),
		fmt.Sprintf("Content-Length says %d bytes", len(s.body)-9): s.verify(t, length(-9).dump()),
		"last chunk is missing":      s.verify(t, strings.TrimSuffix(s.dump("chunked"), "0\r\n\r\n")),
		`Content-Encoding is "gzip"`: s.verify(t, s.withHeader("Content-Encoding", "gzip").dump()),
		"WithMaxBodyBytes":           large.verify(t, large.dump()),
	} {
		assert.Zero(t, got.status, "the signature decides: %s", want)
		assert.Contains(t, got.stderr, want)
	}
	assert.Empty(t, s.verify(t, length(0).dump()+"\n").stderr)
}

func TestABodyThatWasCutShortIsCalledThat(t *testing.T) {
	s := newDeliverySample(t)
	sized := s.withHeader("Content-Length", fmt.Sprint(len(s.body)))
	for form, saved := range s.withBody(s.body[:50]).forms() {
		assert.Contains(t, s.verify(t, saved).stderr, "the body was cut short: its JSON ends early, after 50 bytes", form)
	}
	for form, saved := range sized.withBody(s.body[:50]).forms() {
		got := s.verify(t, saved, "--at", "2040-01-01T00:00:00Z")
		assert.Contains(t, got.stderr, fmt.Sprintf("cut short: Content-Length says %d bytes, and 50 were saved", len(s.body)), form)
	}

	// The file itself ends at each byte of the body.
	for form, saved := range map[string]string{"plain": s.dump(), "sized": sized.dump(), "chunks": s.dump("chunked"), "JSON": s.forms()["Go, string"]} {
		start := strings.Index(saved, "{")
		for end := start + 1; end < start+len(s.body); end++ {
			got := s.verify(t, saved[:end])
			require.Equal(t, 1, got.status, "%s at %d", form, end)
			require.Contains(t, got.stderr, "cut short", "%s at %d", form, end)
		}
	}
	encoded := base64.StdEncoding.EncodeToString([]byte(s.body))
	for end := 40; end < 44; end++ {
		assert.Contains(t, s.verify(t, s.json(map[string]any{"headers": s.header, "body": encoded[:end], "isBase64Encoded": true})).stderr, "cut short")
	}
	assert.Contains(t, s.verify(t, strings.TrimSuffix(s.withBody(s.body[:9]).dump("chunked"), "0\r\n\r\n")).stderr, "chunks break off after 9 bytes")
	noBody := strings.Replace(s.har(s.harEntry(nil)), `"bodySize": -1`, `"bodySize": 200`, 1)
	assert.Contains(t, s.verify(t, noBody).stderr, "bodySize says 200 bytes, and 0 were saved")
	assert.Contains(t, s.verify(t, noBody).stderr, "--body")
	assert.Zero(t, s.verify(t, noBody, "--body", tempFile(t, "body", s.body)).status)
	assert.NotContains(t, s.verify(t, sized.withBody(`{"a":1}`).dump()).stderr, "cut short", "whole JSON was rewritten")
}

func TestUnclearSavedDeliveriesAreRefused(t *testing.T) {
	s := newDeliverySample(t)
	good, bad := s.harEntry(map[string]any{"text": s.body}), s.harEntry(map[string]any{"text": "{}"})
	page := map[string]any{"request": map[string]any{}}
	several := s.har(page, good, bad)
	assert.Zero(t, s.verify(t, several, "--entry", "2").status)
	assert.Equal(t, 2, s.verify(t, several, "--entry", "0").status)
	otherLevel := map[string]string{moltprotocol.HeaderIdentityAttest: "C"}
	for want, got := range map[string]outcome{
		"2 deliveries, so choose one:\n  --entry 2  2027": s.verify(t, several),
		"did not sign":                s.verify(t, several, "--entry", "3"),
		"no entry 4":                  s.verify(t, several, "--entry", "4"),
		"none of its 2 entries":       s.verify(t, s.har(page, page)),
		"no entries":                  s.verify(t, `{"log":{"entries":[]}}`),
		"is for a HAR file":           s.verify(t, s.dump(), "--entry", "1"),
		`encoding is "gzip"`:          s.verify(t, s.har(s.harEntry(map[string]any{"text": "", "encoding": "gzip"}))),
		"marked as base64, and is":    s.verify(t, s.json(map[string]any{"headers": s.header, "body": s.body, "isBase64Encoded": true})),
		"did not sign this":           s.verify(t, s.json(map[string]any{"headers": s.header, "body": []byte(s.body), "isBase64Encoded": false})),
		"true or false":               s.verify(t, s.json(map[string]any{"headers": s.header, "body": s.body, "isBase64Encoded": "no"})),
		`"body" twice`:                s.verify(t, s.json(map[string]any{"headers": s.header, "body": s.body, "Body": "{}"})),
		"X-Molt-Identity-Attest":      s.verify(t, s.json(map[string]any{"headers": otherLevel, "multiValueHeaders": s.header, "body": s.body})),
		"precedes the request":        s.verify(t, "```\n"+s.dump()),
		`both "headers" and "header"`: s.verify(t, s.json(map[string]any{"headers": s.header, "Header": otherLevel, "body": s.body})),
		"another delivery follows":    s.verify(t, s.dump("chunked")+s.withBody("{}").dump("chunked")),
		"did not sign this body":      s.verify(t, s.har(s.harEntry(map[string]any{"text": []byte(s.body)}))),
		"a list of strings":           s.verify(t, `{"headers":{"a":{}}}`),
	} {
		assert.Equal(t, outcome{1, "", got.stderr}, got, want)
		assert.Contains(t, got.stderr, want)
	}
}

func FuzzParseSavedDelivery(f *testing.F) {
	forms := newDeliverySample(f).forms()
	for _, form := range slices.Sorted(maps.Keys(forms)) {
		f.Add([]byte(forms[form]), uint8(0))
	}
	f.Add([]byte(`{"log":{"entries":[{"request":{}},null]}}`), uint8(2))
	f.Fuzz(func(t *testing.T, data []byte, entry uint8) {
		saved, err := parseSavedDelivery(data, int(entry))
		if err != nil {
			return
		}
		for name := range saved.header {
			require.Equal(t, http.CanonicalHeaderKey(name), name)
			require.False(t, strings.HasPrefix(name, ":"))
		}
		if saved.cutShort() != "" {
			require.False(t, json.Valid(saved.body))
		}
		if plain, err := parseHTTPDelivery(data); err == nil && !isChunked(plain.header) {
			require.True(t, bytes.HasSuffix(data, plain.body), "the body is never rewritten")
		}
	})
}
