package moltprotocol

import (
	"crypto"
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/moltnumber"
)

// HeaderIdentityCosigned is this SDK's addition for a carrier that has several keys
// in force, as after a change of key. It lists "KEY:SIGNATURE", with commas between.
//
// The key in the receiver's MoltSIM signs [HeaderIdentity]. Each other key signs these
// lines, joined by LF: DELIVERY_COSIGN, 1, that first signature and the text that it signed.
const HeaderIdentityCosigned = "X-Molt-Identity-Cosigned"

// CosignDelivery adds a signature by another of the carrier's keys to the headers
// that [SignDelivery] has set. [VerifyDelivery] then accepts them with either key.
// Other software reads only the first signature.
func CosignDelivery(h http.Header, to moltnumber.Number, body []byte, key crypto.Signer) error {
	public, err := PublicKeyOf(key)
	if err != nil {
		return err
	}
	first := h.Get(HeaderIdentity)
	if first == "" {
		return fmt.Errorf("%w %s: sign the delivery first", ErrMissingHeader, HeaderIdentity)
	}
	text := appendText(nil, body, h.Get(HeaderIdentityCarrier), h.Get(HeaderIdentityAttest), h.Get(HeaderCaller), to.String(), h.Get(HeaderIdentityTimestamp))
	signature, err := edkey.Sign(key, cosignedText(first, text))
	if err != nil {
		return fmt.Errorf("moltprotocol: %w", err)
	}
	list := public.String() + ":" + base64.RawURLEncoding.EncodeToString(signature)
	if before := h.Get(HeaderIdentityCosigned); before != "" {
		list = before + "," + list
	}
	h.Set(HeaderIdentityCosigned, list)
	return nil
}

// cosignedText covers the first signature too. A replay guard knows a delivery by
// that signature, whichever key verified it, so it must not be open to change.
func cosignedText(first string, text []byte) []byte {
	return append([]byte("DELIVERY_COSIGN\n1\n"+first+"\n"), text...)
}

// cosignatureBy finds a key's entry in the value of [HeaderIdentityCosigned].
func cosignatureBy(key PublicKey, list string) (signature string, found bool) {
	if list == "" {
		return "", false
	}
	prefix := key.String() + ":"
	for entry := range strings.SplitSeq(list, ",") {
		signature, found = strings.CutPrefix(strings.TrimSpace(entry), prefix)
		if found {
			return signature, true
		}
	}
	return "", false
}

// signedBy reports whether key signed text, as the first signer or as a cosigner.
func signedBy(key PublicKey, text, signature []byte, first, cosigned field) bool {
	entry, found := cosignatureBy(key, cosigned.value)
	if !found {
		return key.Verify(text, signature)
	}
	cosignature, err := field{name: cosigned.name, value: entry}.signature()
	return err == nil && key.Verify(cosignedText(first.value, text), cosignature[:])
}
