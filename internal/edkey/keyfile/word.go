package keyfile

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"math/big"
	"strings"
)

// The multicodec headers of Ed25519 keys.
const (
	codecPublic  = "\xed\x01"
	codecPrivate = "\x80\x26"
)

// codecNames has the headers of other public keys.
var codecNames = map[string]string{
	"\xec\x01": "an X25519 key", "\xe7\x01": "a secp256k1 key", "\x80\x24": "a P-256 key", "\x81\x24": "a P-384 key",
	"\x82\x24": "a P-521 key", "\x85\x24": "an RSA key",
}

// fromWords reads bytes that are written as text, perhaps over several lines.
func fromWords(words []string, said label) (Key, error) {
	key, err := fromWord(strings.Join(words, ""), said)
	if err != nil && len(words) > 1 {
		_, first := fromWord(words[0], seedLabel)
		_, last := fromWord(words[len(words)-1], seedLabel)
		if first == nil && last == nil {
			return Key{}, errSeveral
		}
	}
	return key, err
}

func fromWord(word string, said label) (Key, error) {
	if id, ok := strings.CutPrefix(word, "did:key:"); ok {
		return fromDIDKey(id)
	}
	if strings.HasPrefix(word, "did:") {
		return Key{}, errors.New("of all DIDs, only a did:key holds its key: give the publicKeyMultibase from this one's document")
	}
	if data, err := hex.DecodeString(strings.ReplaceAll(strings.TrimPrefix(word, "0x"), ":", "")); err == nil {
		return fromEncoded(data, said)
	}

	// The alphabets overlap, so each reading is tried.
	key58, err58 := fromBase58(word, said)
	key64, err64 := Key{}, ErrUnknownForm
	if data, ok := decodeBase64(word); ok {
		key64, err64 = fromEncoded(data, said)
	}
	switch {
	case err58 == nil && err64 == nil:
		return Key{}, errors.New(`the key reads as base64 and as base58: add "=" after base64, or put "z" before base58`)
	case err64 == nil || errors.Is(err58, ErrUnknownForm):
		return key64, err64
	}
	return key58, err58
}

// fromEncoded reads what hex or base64 held. Secret stores often encode a whole PEM file once more.
func fromEncoded(data []byte, said label) (Key, error) {
	if bytes.HasPrefix(data, []byte(pemBegin)) {
		return fromPEM(string(data))
	}
	key, err := fromBytes(data, said)
	if errors.Is(err, ErrUnknownForm) {
		return Key{}, fmt.Errorf("the text holds %d bytes, and a raw key has 32 or 64: %w", len(data), err)
	}
	return key, err
}

func fromDIDKey(id string) (Key, error) {
	id, _, _ = strings.Cut(id, "#")
	digits, ok := strings.CutPrefix(id, "z")
	key, err := fromMulticodec(decodeBase58(digits))
	if !ok || key.Private != nil || errors.Is(err, ErrUnknownForm) {
		return Key{}, errors.New("the did:key is damaged or cut short")
	}
	return key, err
}

// fromBase58 reads Solana's text, and multibase, which puts "z" before it.
func fromBase58(word string, said label) (Key, error) {
	if data := decodeBase58(word); hasRawSize(data) {
		return fromRaw(data, said)
	}
	digits, ok := strings.CutPrefix(word, "z")
	if !ok {
		return Key{}, ErrUnknownForm
	}
	data := decodeBase58(digits)
	if hasRawSize(data) {
		return fromRaw(data, said)
	}
	return fromMulticodec(data)
}

func fromMulticodec(data []byte) (Key, error) {
	const headerSize = 2
	if len(data) < headerSize+ed25519.PublicKeySize {
		return Key{}, ErrUnknownForm
	}
	switch header, rest := string(data[:headerSize]), data[headerSize:]; {
	case header == codecPublic:
		return fromPublic(rest)
	case header == codecPrivate:
		return fromRaw(rest, seedLabel)
	case codecNames[header] != "":
		return Key{}, otherAlgorithm(codecNames[header])
	}
	return Key{}, ErrUnknownForm
}

// decodeBase64 takes either alphabet, with or without padding.
func decodeBase64(text string) ([]byte, bool) {
	text = strings.NewReplacer("+", "-", `\/`, "_", "/", "_").Replace(strings.TrimRight(text, "="))
	data, err := base64.RawURLEncoding.Strict().DecodeString(text)
	return data, err == nil
}

// decodeBase58 returns nil for other text, and for text so long that decoding would be slow.
func decodeBase58(text string) []byte {
	const alphabet = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"
	if len(text) > 1024 {
		return nil
	}
	n, base := new(big.Int), big.NewInt(int64(len(alphabet)))
	for _, r := range text {
		digit := strings.IndexRune(alphabet, r)
		if digit < 0 {
			return nil
		}
		n.Mul(n, base).Add(n, big.NewInt(int64(digit)))
	}
	zeros := len(text) - len(strings.TrimLeft(text, "1"))
	return append(make([]byte, zeros), n.Bytes()...)
}
