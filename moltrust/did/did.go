// Package did makes, checks and resolves decentralized identifiers.
//
// An agent begins with [NewSigner], which joins its Ed25519 key to a DID, and
// publishes [Signer.Document]. A verifier begins with a [Resolver]: [NewStatic]
// for documents that it holds, [KeyResolver], [NewWebResolver] or
// [NewRegistryResolver], joined by [Multi] and behind [NewCache].
// [GenerateNonce] starts the challenge by which an agent proves its DID.
//
// DIDs are plain strings, compared byte for byte.
package did

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/multibase"
)

const (
	moltrustPrefix = "did:moltrust:"
	keyPrefix      = "did:key:"
	webPrefix      = "did:web:"

	maxLength = 512

	lowerHex     = "0123456789abcdef"
	anyHex       = lowerHex + "ABCDEF"
	methodLetter = "abcdefghijklmnopqrstuvwxyz0123456789"
)

// Derive returns the did:moltrust identifier for a new key: the first 8 bytes
// of its SHA-256 hash. The identifier outlives the key and is only 64 bits
// long, so a match proves nothing. Keys come from a [Resolver].
func Derive(pub ed25519.PublicKey) (string, error) {
	if err := edkey.Check(pub); err != nil {
		return "", fault.At("", err)
	}
	sum := sha256.Sum256(pub)
	return moltrustPrefix + hex.EncodeToString(sum[:8]), nil
}

// FromKey returns the did:key identifier of a key. It resolves anywhere with no
// registry, but its key can never be rotated.
func FromKey(pub ed25519.PublicKey) (string, error) {
	if err := edkey.Check(pub); err != nil {
		return "", fault.At("", err)
	}
	return keyPrefix + multibase.EncodeKey(pub), nil
}

// Check reports whether id is a DID of any method by the syntax of W3C DID
// Core, with no path, query or fragment, in at most 512 characters.
func Check(id string) error {
	rest, ok := strings.CutPrefix(id, "did:")
	method, specific, _ := strings.Cut(rest, ":")
	if !ok || len(id) > maxLength || method == "" || !only(method, methodLetter) || !isSpecificID(specific) {
		return fault.Malformed("", "%.80q is not a DID (did:method:identifier)", id)
	}
	return nil
}

// CheckMoltrust reports whether id is "did:moltrust:" and 16 lower-case hex
// digits, as the method specification demands. Verifiers do not insist on
// this, because identifiers such as did:moltrust:registry are in use.
func CheckMoltrust(id string) error {
	if digits, ok := strings.CutPrefix(id, moltrustPrefix); !ok || len(digits) != 16 || !only(digits, lowerHex) {
		return fault.Malformed("", "%.80q is not did:moltrust: and 16 lower-case hex digits", id)
	}
	return nil
}

func only(s, alphabet string) bool { return strings.Trim(s, alphabet) == "" }

func isSpecificID(s string) bool {
	for i := 0; i < len(s); i++ {
		switch c := s[i]; {
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z', '0' <= c && c <= '9', c == '.', c == '-', c == '_', c == ':':
		case c == '%' && i+2 < len(s) && only(s[i+1:i+3], anyHex):
		default:
			return false
		}
	}
	return s != "" && !strings.HasSuffix(s, ":")
}

// absolute resolves a reference such as "#keys-1" against a DID.
func absolute(id, ref string) string {
	if strings.HasPrefix(ref, "#") {
		return id + ref
	}
	return ref
}

// relative reverses absolute. It copies nothing, which matters in a document of many references.
func relative(id, ref string) string {
	if fragment, ok := strings.CutPrefix(ref, id); ok && strings.HasPrefix(fragment, "#") {
		return fragment
	}
	return ref
}

// splitKeyID returns the DID of a key's id, which is "DID#fragment".
func splitKeyID(keyID string) (string, error) {
	id, fragment, _ := strings.Cut(keyID, "#")
	if fragment == "" || len(fragment) > maxLength || strings.ContainsFunc(fragment, func(r rune) bool { return r <= ' ' || r > '~' || r == '#' }) {
		return "", fault.Malformed("", "%.80q does not name a key (DID#fragment)", keyID)
	}
	return id, Check(id)
}
