package hosted

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/object"
	"github.com/molt-go/molt/moltrust/internal/signing"
	"github.com/molt-go/molt/moltrust/internal/vc"
)

const maxCardSignatures = 16

// readJWS reads a MoltGuard proof. Its payload is a document of its own, so the
// credential around it has to agree with it. It returns the signed dates.
func (c *Credential) readJWS(o *object.Object, data []byte, outer vc.Period) (signing.Signature, vc.Period) {
	p := o.Object(signing.Member)
	header, claims, sig, err := splitJWS(p.String("jws"))
	if p.Check("jws", err); err != nil {
		return sig, outer
	}
	c.Form, sig.Member, sig.KeyID = MoltGuard, signing.Member, header.String("kid")
	signed := outer
	signed.From.Time, signed.Until.Time = unixTime(claims, "iat"), unixTime(claims, "exp")
	if claims.Has("type") {
		c.Types = claims.Strings("type")
	}
	subject := o.Object("credentialSubject")
	c.Subject = json.RawMessage(subject.Text())
	same := claims.Raw("vc") == subject.Text()
	if !claims.Has("vc") {
		c.Subject = subject.Without("anchorTx", "proofHash")
		same = claims.String("hash") == subjectHash(data)
	}
	issuer, subjectID := claims.String("iss"), claims.String("sub")
	p.Check("jws", header.Err())
	p.Check("jws", claims.Err())
	for _, check := range []struct {
		member string
		holds  bool
	}{
		{"issuer", c.Issuer == issuer},
		{"credentialSubject", same},
		{"credentialSubject.id", subject.String("id") == subjectID},
		{outer.From.Member, outer.From.Unix() == signed.From.Unix()},
		{outer.Until.Member, outer.Until.Unix() == signed.Until.Unix()},
	} {
		if !check.holds {
			o.Check("", mismatch(check.member))
		}
	}
	return sig, signed
}

func unixTime(o *object.Object, name string) time.Time {
	const yearTenThousand = 253_402_300_800
	return time.Unix(int64(max(0, min(o.Number(name), yearTenThousand))), 0).UTC()
}

// subjectHash hashes the compact subject with its members in the file's order,
// without the two that are made from the hash.
func subjectHash(data []byte) string {
	var parts [][]byte
	for name, subject := range strictjson.Members(bytes.TrimSpace(data)) {
		if string(name) != "credentialSubject" {
			continue
		}
		for name, value := range strictjson.Members(subject) {
			if string(name) == "anchorTx" || string(name) == "proofHash" {
				continue
			}
			quoted, _ := strictjson.Marshal(string(name)) // a string always encodes
			part := bytes.NewBuffer(append(quoted, ':'))
			_ = json.Compact(part, value) // checked already
			parts = append(parts, part.Bytes())
		}
	}
	sum := sha256.Sum256([]byte("{" + string(bytes.Join(parts, []byte(","))) + "}"))
	return hex.EncodeToString(sum[:])
}

func splitJWS(jws string) (header, claims *object.Object, sig signing.Signature, err error) {
	parts := strings.SplitN(jws, ".", 4)
	if len(parts) != 3 {
		return nil, nil, sig, errors.New("is not a signed compact JWS")
	}
	if header, err = readHeader(parts[0]); err != nil {
		return nil, nil, sig, err
	}
	if claims, err = decodeObject(parts[1]); err != nil {
		return nil, nil, sig, err
	}
	sig.Message = []byte(parts[0] + "." + parts[1])
	sig.Value, err = decodeSignature(parts[2])
	return header, claims, sig, err
}

func readHeader(part string) (*object.Object, error) {
	header, err := decodeObject(part)
	if err != nil {
		return nil, err
	}
	object.OneOf(header, "alg", "EdDSA")
	if header.Has("crit") {
		header.Fail("crit", "is not supported")
	}
	return header, header.Err()
}

func decodeObject(part string) (*object.Object, error) {
	data, err := base64.RawURLEncoding.Strict().DecodeString(part)
	if err != nil {
		return nil, errors.New("is not unpadded base64url")
	}
	return object.Parse(data)
}

func decodeSignature(part string) ([]byte, error) {
	sig, err := base64.RawURLEncoding.Strict().DecodeString(part)
	if err != nil || len(sig) != ed25519.SignatureSize {
		return nil, errors.New("holds no Ed25519 signature in unpadded base64url")
	}
	return sig, nil
}

// VerifyAgentCard checks that key, the registry key that you trust, made one of
// the signatures on an A2A agent card. It returns the card without them, in RFC
// 8785 form.
func VerifyAgentCard(key ed25519.PublicKey, data []byte) ([]byte, error) {
	const name = "signatures"
	if err := edkey.Check(key); err != nil {
		return nil, fault.At("", err)
	}
	o, err := object.Parse(data)
	if err != nil {
		return nil, err
	}
	entries, card := o.Values(name), o.Without(name)
	if len(entries) == 0 || len(entries) > maxCardSignatures {
		o.Fail(name, "has %d signatures, not 1 to %d", len(entries), maxCardSignatures)
	}
	payload := "." + base64.RawURLEncoding.EncodeToString(card)
	for i, value := range entries {
		entry := o.AsObject(object.Index(name, i), value)
		protected, signature := entry.String("protected"), entry.String("signature")
		if err := o.Err(); err != nil {
			return nil, err
		}
		// A signature in another algorithm may stand beside ours.
		sig, _ := decodeSignature(signature)
		if _, err := readHeader(protected); err == nil && ed25519.Verify(key, []byte(protected+payload), sig) {
			return card, nil
		}
	}
	if err := o.Err(); err != nil {
		return nil, err
	}
	return nil, fault.New(moltrust.ErrBadSignature, name, "none was made by this key over this card")
}
