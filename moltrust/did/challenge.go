package did

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/hex"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/multibase"
)

// Response is an agent's answer to the identity challenge of §3.1.
type Response struct {
	DID   string `json:"did"`
	Nonce string `json:"nonce"`
	// Signature is over the nonce's text, in base58btc multibase.
	Signature string `json:"signature"`
}

// GenerateNonce returns a challenge of 128 random bits in lower-case hex.
func GenerateNonce() string {
	var nonce [16]byte
	_, _ = rand.Read(nonce[:]) // never fails
	return hex.EncodeToString(nonce[:])
}

// checkNonce also keeps a challenger from having anything else signed.
func checkNonce(nonce string) error {
	if len(nonce) < 32 || len(nonce) > 256 || !only(nonce, lowerHex) {
		return fault.Malformed("nonce", "is not 32 to 256 lower-case hex digits")
	}
	return nil
}

// Respond answers a challenge. It signs nothing but a well-formed nonce.
func (s *Signer) Respond(nonce string) (Response, error) {
	if err := checkNonce(nonce); err != nil {
		return Response{}, err
	}
	sig, err := s.Sign(nil, []byte(nonce), nil)
	if err != nil {
		return Response{}, err
	}
	return Response{DID: s.DID(), Nonce: nonce, Signature: multibase.Encode(sig)}, nil
}

// VerifyResponse returns the DID whose authentication key signed nonce.
//
// nonce is the one that you generated and kept, never the response's own. Use
// it once. The signature names no audience, so a party that the agent talks to
// can relay your challenge to it: run the exchange over a channel that the
// agent has authenticated.
func VerifyResponse(ctx context.Context, r Resolver, nonce string, response Response) (string, error) {
	if err := checkNonce(nonce); err != nil {
		return "", err
	}
	if err := Check(response.DID); err != nil {
		return "", fault.At("did", err)
	}
	sig, err := multibase.DecodeSignature(response.Signature)
	if err != nil {
		return "", fault.At("signature", err)
	}
	if response.Nonce != nonce {
		return "", fault.New(moltrust.ErrBadSignature, "nonce", "answers another challenge")
	}
	resolved := false
	err = Verify(ctx, r, response.DID, func(doc *Document) error {
		resolved = true
		if doc.Deactivated {
			return fault.New(moltrust.ErrBadSignature, "did", "%s is deactivated", doc.ID)
		}
		if !doc.signedBy(Authentication, sig, func(ed25519.PublicKey) []byte { return []byte(nonce) }) {
			return fault.New(moltrust.ErrBadSignature, "signature", "was not made by an authentication key of %s", doc.ID)
		}
		return nil
	})
	switch {
	case !resolved:
		return "", fault.At("did", err)
	case err != nil:
		return "", err
	}
	return response.DID, nil
}
