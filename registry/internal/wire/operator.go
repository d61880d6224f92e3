package wire

import "crypto/ed25519"

const (
	// OperatorKeysHeader changes whenever the operator's keys do, so that a client
	// knows when to fetch them again. It is absent while there has been only one key.
	OperatorKeysHeader = "X-Operator-Keys"
	// RotationMember is the member of a key in the operator's document that holds its [KeyRotation].
	RotationMember = "rotation"
	// KeyStatementMember is the member of the operator's document that holds its [KeyStatement].
	KeyStatementMember = "keyStatement"
	// KeyStatementType is the type of a [KeyStatement].
	KeyStatementType = "OperatorKeys"
)

// A KeyRotation is how an earlier key of the operator vouches for a later one, for good.
type KeyRotation struct {
	From string `json:"from"`
	// Signature is that of did.Signer.SignRotation.
	Signature string `json:"signature"`
}

// A KeyStatement is how the key in use vouches for earlier ones. It is signed anew
// for each answer, because any of them may be withdrawn.
type KeyStatement struct {
	SignedAnswer
	// Keys are those in force, by id.
	Keys map[string]ed25519.PublicKey `json:"keys"`
}
