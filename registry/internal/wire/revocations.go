package wire

import (
	"encoding/json"
	"time"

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
