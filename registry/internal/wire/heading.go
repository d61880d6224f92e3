package wire

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust/revocation"
)

// A Heading is what a credential claims about its own revocation.
type Heading struct {
	ID, Issuer string
	// Places are where it, or an envelope in it, says that its status is published.
	Places []revocation.Location
}

// Identify reads a credential's heading, and verifies nothing. The credential is
// a JSON object, or a compact JWS in a JSON string.
func Identify(credential []byte) (Heading, error) {
	if parts := bytes.Split(credential, []byte(".")); bytes.HasPrefix(credential, []byte(`"`)) && len(parts) == 3 {
		credential, _ = base64.RawURLEncoding.DecodeString(string(parts[1])) // what does not decode does not parse
	}
	// A credential of any kind can be revoked, so no member's type is taken for granted.
	var claims struct {
		ID       string `json:"id"`
		Issuer   any    `json:"issuer"`
		Status   any    `json:"credentialStatus"`
		Subject  any    `json:"credentialSubject"`
		Envelope any    `json:"authorizationEnvelope"`
	}
	if err := strictjson.Unmarshal(credential, &claims); err != nil {
		return Heading{}, fmt.Errorf("the credential: %w", err)
	}
	h := Heading{ID: claims.ID, Issuer: cmp.Or(textAt(claims.Issuer), textAt(claims.Issuer, "id"))}
	if h.ID == "" || h.Issuer == "" {
		return Heading{}, errors.New("the credential has no id or no issuer")
	}
	entries, several := claims.Status.([]any)
	if !several {
		entries = []any{claims.Status}
	}
	for _, entry := range entries {
		place := revocation.Location{Endpoint: textAt(entry, "id")}
		list := textAt(entry, "statusListCredential")
		if index, err := strconv.Atoi(textAt(entry, "statusListIndex")); err == nil && list != "" {
			place.List, place.Index = list, index
		}
		h.Places = append(h.Places, place)
	}
	// A JWS envelope may have its endpoint asked about its subject.
	check := strings.ReplaceAll(textAt(claims.Subject, "aae", "validity", "revocation_check"), "{did}", url.QueryEscape(textAt(claims.Subject, "id")))
	h.Places = append(h.Places,
		revocation.Location{Endpoint: textAt(claims.Envelope, "validity", "revocationEndpoint")},
		revocation.Location{Endpoint: textAt(claims.Subject, "authorizationEnvelope", "validity", "revocationEndpoint")},
		revocation.Location{Endpoint: textAt(claims.Subject, "validity", "revocationEndpoint")},
		revocation.Location{Endpoint: check})
	h.Places = slices.DeleteFunc(h.Places, func(l revocation.Location) bool { return l.Endpoint == "" && l.List == "" })
	if len(h.Places) > maxPlaces {
		return Heading{}, fmt.Errorf("the credential names more than %d places for its status", maxPlaces)
	}
	return h, nil
}

const maxPlaces = 8

// textAt returns the text or number at a path of members, or "".
func textAt(v any, path ...string) string {
	for _, name := range path {
		object, _ := v.(map[string]any)
		v = object[name]
	}
	switch v := v.(type) {
	case string:
		return v
	case json.Number:
		return v.String()
	case float64:
		return strconv.FormatFloat(v, 'f', -1, 64)
	}
	return ""
}

// Credential returns a stand-in that has the same heading. A registry needs no
// more to revoke a credential, whose terms are private.
func (h Heading) Credential() json.RawMessage {
	entries := []map[string]any{}
	for _, place := range h.Places {
		entries = append(entries, map[string]any{"id": place.Endpoint, "statusListCredential": place.List, "statusListIndex": strconv.Itoa(place.Index)})
	}
	data, _ := json.Marshal(map[string]any{"id": h.ID, "issuer": h.Issuer, "credentialStatus": entries}) // texts always marshal
	return data
}
