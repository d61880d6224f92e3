package wire

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust/revocation"
)

// The types of the two signed documents below.
const (
	RevocationRequestType = "RevocationRequest"
	RevocationListType    = "RevocationList"
)

// A RevocationRequest is signed by the issuer (§7.3).
type RevocationRequest struct {
	Type       string            `json:"type"`
	ID         string            `json:"credentialId"`
	Issuer     string            `json:"issuer"`
	Reason     revocation.Reason `json:"reason,omitempty"`
	Credential json.RawMessage   `json:"credential,omitempty"`
}

// Identify reads the id and issuer that a credential claims. It is a JSON
// object, or a compact JWS in a JSON string.
func Identify(credential []byte) (id, issuer string, err error) {
	if parts := bytes.Split(credential, []byte(".")); bytes.HasPrefix(credential, []byte(`"`)) && len(parts) == 3 {
		credential, _ = base64.RawURLEncoding.DecodeString(string(parts[1])) // what does not decode does not parse
	}
	var claims struct {
		ID     string `json:"id"`
		Issuer any    `json:"issuer"`
	}
	if err := strictjson.Unmarshal(credential, &claims); err != nil {
		return "", "", fmt.Errorf("the credential: %w", err)
	}
	if object, ok := claims.Issuer.(map[string]any); ok {
		claims.Issuer = object["id"]
	}
	if issuer, _ = claims.Issuer.(string); issuer == "" || claims.ID == "" {
		return "", "", errors.New("the credential has no id or no issuer")
	}
	return claims.ID, issuer, nil
}

// A RevocationList signs its own cursor too, so that no page can stand in for another.
type RevocationList struct {
	SignedAnswer
	Cursor string `json:"cursor"`
	Page[Revocation]
}

// A ReservationRequest asks for an id and a place in a status list.
type ReservationRequest struct {
	Type   string `json:"type"`
	Issuer string `json:"issuer,omitempty"`
}

// A Reservation is what an issuer puts in the credential that it is about to sign.
type Reservation struct {
	ID       string `json:"credentialId"`
	Endpoint string `json:"endpoint"`
	List     string `json:"statusListCredential"`
	Index    int    `json:"statusListIndex"`
}

// Revocation is what the client reads as a registry.Revocation, which describes the fields.
type Revocation struct {
	CredentialID string            `json:"credentialId"`
	Issuer       string            `json:"issuer"`
	Reason       revocation.Reason `json:"reason"`
	RevokedAt    time.Time         `json:"revokedAt"`
}
