package jws

import (
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
)

const (
	maxBytes    = 16 << 10
	contentType = "aae+json"
)

type header struct {
	Algorithm   string          `json:"alg"`
	ContentType string          `json:"cty,omitempty"`
	KeyID       string          `json:"kid"`
	Critical    json.RawMessage `json:"crit,omitempty"`
	Encoded     json.RawMessage `json:"b64,omitempty"`
}

// A compact is a JWS that has been taken apart and not yet verified.
type compact struct {
	header
	text, signed       string
	payload, signature []byte
}

func encode(data []byte) string { return base64.RawURLEncoding.EncodeToString(data) }

// decode accepts one spelling only. The library's decoder skips line ends.
func decode(text string) ([]byte, bool) {
	data, err := base64.RawURLEncoding.Strict().DecodeString(text)
	return data, err == nil && !strings.ContainsAny(text, "\r\n")
}

func split(text string) (*compact, error) {
	refuse := func(err error) (*compact, error) { return nil, &Rejection{stepSignature, "malformed_jws", err} }
	if len(text) > maxBytes {
		return refuse(fmt.Errorf("larger than %d bytes", maxBytes))
	}
	if strings.Count(text, ".") != 2 {
		return refuse(errors.New("not three parts"))
	}
	var parts [3][]byte
	for i, part := range strings.Split(text, ".") {
		var ok bool
		if parts[i], ok = decode(part); !ok {
			return refuse(fmt.Errorf("part %d is not unpadded base64url", i+1))
		}
	}
	c := &compact{text: text, signed: text[:strings.LastIndexByte(text, '.')], payload: parts[1], signature: parts[2]}
	if err := strictjson.Unmarshal(parts[0], &c.header); err != nil {
		return refuse(fmt.Errorf("header: %w", err))
	}
	if c.Algorithm != "EdDSA" {
		return nil, reject(stepSignature, "alg_not_eddsa")
	}
	if c.Critical != nil || c.Encoded != nil {
		return refuse(errors.New("header: crit and b64 are not supported"))
	}
	return c, nil
}

// signer returns the DID that the header names.
func (c *compact) signer() string {
	id, _, _ := strings.Cut(c.KeyID, "#")
	return id
}

func (c *compact) verify(ctx context.Context, r did.Resolver, purpose did.Purpose) error {
	err := did.Verify(ctx, r, c.signer(), func(doc *did.Document) error {
		key, err := doc.Key(c.KeyID, purpose)
		if err == nil && !ed25519.Verify(key, []byte(c.signed), c.signature) {
			return moltrust.ErrBadSignature
		}
		return err
	})
	switch {
	case errors.Is(err, moltrust.ErrUnresolvable):
		return &Rejection{stepSignature, "key_unresolvable", err}
	case err != nil:
		return &Rejection{stepSignature, "invalid_signature", err}
	}
	return nil
}

func sign(signer *did.Signer, contentType string, payload any) (string, error) {
	body, err := json.Marshal(payload)
	if err != nil {
		return "", fmt.Errorf("jws: %w: %w", moltrust.ErrMalformed, err)
	}
	head, _ := json.Marshal(header{Algorithm: "EdDSA", ContentType: contentType, KeyID: signer.KeyID()}) // strings always encode
	signed := encode(head) + "." + encode(body)
	signature, err := signer.Sign(nil, []byte(signed), nil)
	if err != nil {
		return "", fmt.Errorf("jws: signing: %w", err)
	}
	return signed + "." + encode(signature), nil
}
