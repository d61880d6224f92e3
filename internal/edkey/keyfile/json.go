package keyfile

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/molt-go/molt/internal/strictjson"
)

// ErrMoltSIM means that the input is a MoltSIM, or another document about a number.
var ErrMoltSIM = errors.New("this is a MoltSIM or a certificate, not a key: give the member that holds the key, such as private_key or public_key")

// jwkNames has the other values of kty and crv.
var jwkNames = map[string]string{
	"RSA": "an RSA key", "oct": "a symmetric key", "P-256": "a P-256 key", "P-384": "a P-384 key", "P-521": "a P-521 key",
	"secp256k1": "a secp256k1 key", "X25519": "an X25519 key", "X448": "an X448 key", "Ed448": "an Ed448 key",
}

type jwk struct {
	Type  string  `json:"kty"`
	Curve string  `json:"crv"`
	X     *string `json:"x"`
	D     *string `json:"d"`
}

// fromObject reads a JWK or a set of one, and names the JSON files that are taken for keys.
func fromObject(text string) (Key, error) {
	var object struct {
		jwk
		Set []jwk `json:"keys"`

		Ciphertext json.RawMessage `json:"ciphertext"`
		Methods    json.RawMessage `json:"verificationMethod"`
	}
	// The decoder's error could quote the key.
	err := strictjson.Unmarshal([]byte(text), &object)
	switch {
	case strings.Contains(text, `"molt_number"`):
		return Key{}, ErrMoltSIM
	case object.Methods != nil:
		return Key{}, errors.New("this is a DID document, not a key: give the publicKeyMultibase of one of its methods")
	case strings.Count(text, `"crv"`) > 1 && strings.Count(text, `"kty"`) > 1, len(object.Set) > 1:
		return Key{}, errSeveral
	case err != nil:
		return Key{}, errors.New("the JSON is damaged or cut short, or a member of the JWK is repeated or is no string")
	case object.Ciphertext != nil:
		return Key{}, errors.New("the key is encrypted, as a JWE: decrypt it first")
	case len(object.Set) == 1:
		return object.Set[0].key()
	}
	return object.key()
}

func (j *jwk) key() (Key, error) {
	switch other := cmp.Or(jwkNames[j.Curve], jwkNames[j.Type]); {
	case j.Type == "":
		return Key{}, errors.New(`the JSON is no JWK: it has no "kty"`)
	case other != "":
		return Key{}, otherAlgorithm(other)
	case j.Type != "OKP" || j.Curve != "Ed25519":
		return Key{}, errors.New(`the JWK's "kty" and "crv" are not "OKP" and "Ed25519"`)
	case j.X == nil:
		return Key{}, errors.New(`the JWK has no "x"`)
	}
	public, ok := decodeBase64(*j.X)
	if !ok {
		return Key{}, errors.New(`the JWK's "x" is not base64url`)
	}
	if j.D == nil {
		return fromPublic(public)
	}
	seed, ok := decodeBase64(*j.D)
	if !ok {
		return Key{}, errors.New(`the JWK's "d" is not base64url`)
	}
	return fromPair(seed, public)
}

// fromArray reads the file that solana-keygen writes.
func fromArray(text string, said label) (Key, error) {
	if strings.Count(text, "[") > 1 || strings.Count(text, `"kty"`) > 1 {
		return Key{}, errSeveral
	}
	var numbers []*uint8
	if json.Unmarshal([]byte(text), &numbers) != nil {
		return Key{}, errors.New("the JSON array is damaged or cut short: Solana's has 64 numbers from 0 to 255")
	}
	raw := make([]byte, len(numbers))
	for i, n := range numbers {
		if n == nil {
			return Key{}, fmt.Errorf("number %d of the JSON array is null", i+1)
		}
		raw[i] = *n
	}
	return fromRaw(raw, said)
}
