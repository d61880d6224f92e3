package keyfile

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"strings"
)

const (
	oidEd25519 = "1.3.101.112"
	oidEC      = "1.2.840.10045.2.1"
)

// oidNames has the algorithms and curves that people are likely to bring by mistake.
var oidNames = map[string]string{
	"1.2.840.113549.1.1.1":  "an RSA key",
	"1.2.840.113549.1.1.10": "an RSA key",
	"1.2.840.10040.4.1":     "a DSA key",
	"1.2.840.10045.3.1.7":   "a P-256 key",
	"1.3.132.0.34":          "a P-384 key",
	"1.3.132.0.35":          "a P-521 key",
	"1.3.132.0.10":          "a secp256k1 key",
	"1.3.101.110":           "an X25519 key",
	"1.3.101.111":           "an X448 key",
	"1.3.101.113":           "an Ed448 key",
}

// The errors of package asn1 can quote their input, so none is passed on.
var (
	errDER            = errors.New("not an Ed25519 key in PKCS #8 or SPKI: the DER is damaged or cut short")
	errEncryptedPKCS8 = encrypted("openssl pkey -in FILE -out NEW")
	errCertificate    = errors.New(`this is an X.509 certificate: take its key out with "openssl x509 -in FILE -pubkey -noout"`)
)

// pkcs8 is the OneAsymmetricKey of RFC 5958. Package x509 would skip its public key.
type pkcs8 struct {
	Version    int
	Algorithm  pkix.AlgorithmIdentifier
	Private    []byte
	Attributes asn1.RawValue `asn1:"optional,tag:0"`
	Public     asn1.RawValue `asn1:"optional,tag:1"`
}

// wrapped is a public key in SPKI, or an encrypted private key in PKCS #8.
type wrapped struct {
	Algorithm pkix.AlgorithmIdentifier
	Content   asn1.RawValue
}

// resemblesDER reports whether data is a whole sequence, or has the start of an Ed25519 key.
func resemblesDER(data []byte) bool {
	var items []asn1.RawValue
	return unmarshal(data, &items) && len(items) > 1 ||
		bytes.HasPrefix(data, []byte("\x30\x2e\x02\x01")) || bytes.HasPrefix(data, []byte("\x30\x2a\x30\x05"))
}

func fromDER(der []byte) (Key, error) {
	rest, err := asn1.Unmarshal(der, new(asn1.RawValue))
	if resemblesDER(rest) {
		return Key{}, errSeveral
	}
	if err != nil || len(bytes.TrimSpace(rest)) > 0 {
		return Key{}, errDER
	}
	var private pkcs8
	if unmarshal(der, &private) {
		return private.key()
	}
	var other wrapped
	if unmarshal(der, &other) {
		return other.key()
	}
	return Key{}, nameDER(der)
}

func (p *pkcs8) key() (Key, error) {
	if err := checkAlgorithm(p.Algorithm); err != nil {
		return Key{}, err
	}
	var seed []byte
	if !unmarshal(p.Private, &seed) {
		return Key{}, errDER
	}
	if p.Public.FullBytes == nil {
		return fromSeed(seed)
	}
	bits := p.Public.Bytes
	if p.Public.IsCompound { // some libraries tag the bit string explicitly
		bits = bytes.TrimPrefix(bits, []byte{asn1.TagBitString, 33})
	}
	return fromPair(seed, bytes.TrimPrefix(bits, []byte{0}))
}

func (w *wrapped) key() (Key, error) {
	oid := w.Algorithm.Algorithm.String()
	if strings.HasPrefix(oid, "1.2.840.113549.1.5.") || strings.HasPrefix(oid, "1.2.840.113549.1.12.") {
		return Key{}, errEncryptedPKCS8
	}
	if err := checkAlgorithm(w.Algorithm); err != nil {
		return Key{}, err
	}
	var public asn1.BitString
	if !unmarshal(w.Content.FullBytes, &public) || public.BitLength%8 != 0 {
		return Key{}, errDER
	}
	return fromPublic(public.Bytes)
}

func checkAlgorithm(algorithm pkix.AlgorithmIdentifier) error {
	oid := algorithm.Algorithm
	if oid.String() == oidEd25519 {
		return nil
	}
	var curve asn1.ObjectIdentifier
	if oid.String() == oidEC && unmarshal(algorithm.Parameters.FullBytes, &curve) {
		oid = curve
	}
	return otherAlgorithm(cmp.Or(oidNames[oid.String()], anotherKey))
}

// nameDER returns the error for DER that is neither PKCS #8 nor SPKI.
func nameDER(der []byte) error {
	if _, err := x509.ParseCertificate(der); err == nil {
		return errCertificate
	}
	// The older forms of RSA and ECDSA keys begin with an integer, and differ in what follows it.
	var older struct{ First, Second asn1.RawValue }
	if unmarshal(der, &older) && older.First.Tag == asn1.TagInteger {
		switch older.Second.Tag {
		case asn1.TagInteger:
			return otherAlgorithm("an RSA key")
		case asn1.TagOctetString:
			return otherAlgorithm("an ECDSA key")
		}
	}
	return errDER
}

func unmarshal(der []byte, v any) bool {
	_, err := asn1.Unmarshal(der, v)
	return err == nil
}
