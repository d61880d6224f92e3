package main

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

// parseJSONDelivery reads a HAR file, a request with "headers" and "body", or headers alone.
func parseJSONDelivery(data []byte, entry int) (savedDelivery, error) {
	if endsEarly(data) {
		return savedDelivery{}, fmt.Errorf("it was cut short: its JSON ends early, after %d bytes", len(data))
	}
	var har harFile
	if json.Unmarshal(data, &har) == nil && har.Log.Entries != nil {
		return har.delivery(entry)
	}
	if err := strictjson.Check(data); err != nil {
		return savedDelivery{}, err
	}
	if entry != 0 {
		return savedDelivery{}, errNoEntries
	}
	// Go writes a struct's fields in capitals, so a name counts in any case.
	var members map[string]json.RawMessage
	if err := json.Unmarshal(data, &members); err != nil {
		return savedDelivery{}, err
	}
	request := map[string]json.RawMessage{}
	for name, value := range members {
		name = strings.ToLower(name)
		if request[name] != nil && slices.Contains(requestMembers, name) {
			return savedDelivery{}, fmt.Errorf("it has %q twice, in different case", name)
		}
		request[name] = value
	}
	if request[strings.ToLower(moltprotocol.HeaderIdentity)] != nil && request["headers"] == nil {
		header, err := parseHeaderJSON(data)
		return savedDelivery{header: header}, err
	}
	return parseRequestJSON(request)
}

var requestMembers = []string{"headers", "header", "multivalueheaders", "body", "isbase64encoded"}

// parseRequestJSON reads a request whose members' names are in lower case. Every Lambda event is one.
func parseRequestJSON(request map[string]json.RawMessage) (savedDelivery, error) {
	if request["headers"] != nil && request["header"] != nil {
		return savedDelivery{}, errors.New(`it has both "headers" and "header": remove the one that is not the delivery's`)
	}
	plain := request["headers"]
	if plain == nil {
		plain = request["header"]
	}
	single, err := parseHeaderJSON(plain)
	if err != nil {
		return savedDelivery{}, err
	}
	header, err := parseHeaderJSON(request["multivalueheaders"])
	if err != nil {
		return savedDelivery{}, err
	}
	// An event that has both lists each header twice. Where they disagree, both values count.
	for name, values := range single {
		listed := header[name]
		header[name] = append(listed, slices.DeleteFunc(values, func(v string) bool { return slices.Contains(listed, v) })...)
	}
	if len(header) == 0 {
		return savedDelivery{}, errors.New(`it has no "headers"; a bare body goes in --body`)
	}

	var body string
	if raw := request["body"]; raw != nil && json.Unmarshal(raw, &body) != nil {
		return savedDelivery{}, errors.New(`"body" must be one string with the exact text, since JSON that was parsed and written again is not what was signed`)
	}
	var isBase64 *bool
	if raw := request["isbase64encoded"]; raw != nil && json.Unmarshal(raw, &isBase64) != nil {
		return savedDelivery{}, errors.New(`"isBase64Encoded" must be true or false`)
	}
	saved := savedDelivery{header: header, body: []byte(body)}
	switch {
	case isBase64 == nil:
		saved.decodeUnmarked()
	case *isBase64:
		saved.body, err = decodeSavedBase64(body)
	}
	return saved, err
}

// parseHeaderJSON reads an object whose values are strings or lists of them. Nil and null hold no headers.
func parseHeaderJSON(data []byte) (http.Header, error) {
	var fields map[string]json.RawMessage
	if data != nil && json.Unmarshal(data, &fields) != nil {
		return nil, errors.New("the headers must be an object of names and values")
	}
	header := http.Header{}
	for name, raw := range fields {
		var values []string
		if bytes.HasPrefix(raw, []byte(`"`)) {
			raw = slices.Concat([]byte("["), raw, []byte("]"))
		}
		if json.Unmarshal(raw, &values) != nil {
			return nil, fmt.Errorf("the header %.80q must be a string or a list of strings", name)
		}
		for _, value := range values {
			addSavedHeader(header, name, value)
		}
	}
	splitJoinedRepeats(header)
	return header, nil
}

// splitJoinedRepeats parts the repeats that API Gateway and others join with commas, so that
// they are refused as repeats. It touches only headers in which a comma cannot otherwise occur.
func splitJoinedRepeats(header http.Header) {
	names := []string{
		moltprotocol.HeaderIdentity, moltprotocol.HeaderIdentityCarrier,
		moltprotocol.HeaderIdentityAttest, moltprotocol.HeaderIdentityTimestamp,
	}
	if header.Get(moltprotocol.HeaderIdentityAttest) == moltprotocol.AttestationA.String() {
		names = append(names, moltprotocol.HeaderCaller)
	}
	for _, name := range names {
		if first, second, joined := strings.Cut(header.Get(name), ","); joined {
			header[name] = []string{first, second}
		}
	}
}

// decodeUnmarked decodes a body that is a JSON object in base64. No delivery can be
// mistaken for one, since a delivery begins with a brace, and base64 has none.
func (s *savedDelivery) decodeUnmarked() {
	decoded, err := decodeSavedBase64(string(s.body))
	if err == nil && bytes.HasPrefix(bytes.TrimSpace(decoded), []byte("{")) {
		s.body, s.unmarkedBase64 = decoded, true
	}
}

// decodeSavedBase64 also decodes what is left of a text that was cut short.
func decodeSavedBase64(text string) ([]byte, error) {
	text = strings.TrimRight(strings.NewReplacer("\r", "", "\n", "").Replace(text), "=")
	if len(text)%4 == 1 {
		text = text[:len(text)-1] // a lone last character holds no whole byte
	}
	body, err := base64.RawStdEncoding.DecodeString(text)
	if err != nil {
		return nil, fmt.Errorf("the body is marked as base64, and is not: %w", err)
	}
	return body, nil
}
