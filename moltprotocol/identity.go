package moltprotocol

import (
	"cmp"
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/molt-go/molt/internal/domain"
	"github.com/molt-go/molt/moltnumber"
)

// The headers with which a carrier vouches for a delivery.
const (
	HeaderIdentity          = "X-Molt-Identity"
	HeaderIdentityCarrier   = "X-Molt-Identity-Carrier"
	HeaderIdentityAttest    = "X-Molt-Identity-Attest"
	HeaderIdentityTimestamp = "X-Molt-Identity-Timestamp"
)

const anonymous = "anonymous"

// An Identity is a carrier's statement about one delivery.
type Identity struct {
	Carrier     string // the carrier's domain
	Attestation Attestation
	// Caller is the proven caller. It is zero below attestation A.
	Caller moltnumber.Number
	// ClaimedCaller is the unproven text that a caller below A gave as its
	// name. It is empty under A, and for an anonymous caller.
	ClaimedCaller string
	Receiver      moltnumber.Number
	Time          time.Time // when signing, zero means now

	signature [ed25519.SignatureSize]byte
	bodySum   [2 * sha256.Size]byte // in hex, as it was signed
	goodUntil time.Time
}

// A Receiver is what an agent must know to verify its deliveries.
type Receiver struct {
	Number     moltnumber.Number
	Carrier    string // the domain of its carrier
	CarrierKey PublicKey
	Window     time.Duration // zero means [Window]
}

// SignDelivery sets the four identity headers and [HeaderCaller] in h.
func SignDelivery(h http.Header, id Identity, body []byte, key crypto.Signer) error {
	if err := domain.Check(id.Carrier); err != nil {
		return fmt.Errorf("%w carrier: %w", ErrMalformed, err)
	}
	level := id.Attestation.String()
	switch {
	case level == "":
		return fmt.Errorf("%w attestation: want A, B or C", ErrMalformed)
	case id.Receiver.IsZero():
		return fmt.Errorf("%w receiver: it is empty", ErrMalformed)
	case (id.Attestation == AttestationA) == id.Caller.IsZero():
		return fmt.Errorf("%w caller: attestation A needs a Caller, and B and C take a ClaimedCaller", ErrMalformed)
	case !oneLine(id.ClaimedCaller) || strings.TrimSpace(id.ClaimedCaller) != id.ClaimedCaller:
		return fmt.Errorf("%w caller: a header cannot carry that text unchanged", ErrMalformed)
	}
	at, err := timestamp(id.Time)
	if err != nil {
		return err
	}
	caller := cmp.Or(id.Caller.String(), id.ClaimedCaller, anonymous)
	h.Del(HeaderIdentityCosigned) // those of an earlier signature
	return signInto(h, HeaderIdentity, key, appendText(nil, body, id.Carrier, level, caller, id.Receiver.String(), at),
		HeaderIdentityCarrier, id.Carrier, HeaderIdentityAttest, level, HeaderIdentityTimestamp, at, HeaderCaller, caller)
}

// VerifyDelivery checks that the receiver's carrier signed body for it, within
// the window around now. Follow it with [Identity.Remember] to refuse replays.
//
// The signed caller is [HeaderCaller], verbatim. Without that header it is
// "anonymous" under C and the body's molt.caller otherwise; either way the
// signature decides.
func VerifyDelivery(h http.Header, body []byte, to Receiver, now time.Time) (Identity, error) {
	if to.CarrierKey.IsZero() || to.Carrier == "" || to.Number.IsZero() {
		return Identity{}, fmt.Errorf("%w: a receiver needs its number, and its carrier's domain and key", ErrNoKey)
	}
	fields := []field{
		{name: HeaderIdentity}, {name: HeaderIdentityCarrier}, {name: HeaderIdentityAttest},
		{name: HeaderIdentityTimestamp}, {name: HeaderCaller}, {name: HeaderIdentityCosigned},
	}
	if err := readFields(h, fields); err != nil {
		return Identity{}, err
	}
	if err := requireFields(fields[:4]); err != nil {
		return Identity{}, err
	}
	signature, carrier, level, at := fields[0], fields[1].value, fields[2].value, fields[3]

	id := Identity{Carrier: to.Carrier, Receiver: to.Number}
	var err error
	if id.signature, err = signature.signature(); err != nil {
		return Identity{}, err
	}
	if id.Attestation, err = ParseAttestation(level); err != nil {
		return Identity{}, err
	}
	seconds, err := at.seconds()
	if err != nil {
		return Identity{}, err
	}
	if carrier != to.Carrier {
		return Identity{}, fmt.Errorf("%w: %.80q, not %q", ErrWrongCarrier, carrier, to.Carrier)
	}
	window := cmp.Or(to.Window, Window)
	if err := checkSkew(seconds, now, window); err != nil {
		return Identity{}, err
	}
	id.Time = time.Unix(seconds, 0)
	id.goodUntil = id.Time.Add(window)

	caller, err := signedCaller(fields[4], id.Attestation, body)
	if err != nil {
		return Identity{}, err
	}
	if id.Attestation == AttestationA {
		if id.Caller, err = exactNumber(caller); err != nil {
			return Identity{}, err
		}
	} else if caller != anonymous {
		id.ClaimedCaller = caller
	}
	var buffer [256]byte
	text := appendText(buffer[:0], body, carrier, level, caller, to.Number.String(), at.value)
	if !signedBy(to.CarrierKey, text, id.signature[:], signature, fields[5]) {
		return Identity{}, fmt.Errorf("%w: the carrier did not sign this body, caller and receiver", ErrBadSignature)
	}
	copy(id.bodySum[:], text[len(text)-len(id.bodySum):])
	return id, nil
}

// HasDeliveryID reports whether deliveryID is the one that follows from what
// [VerifyDelivery] verified: the timestamp, a dot, and the body's SHA-256 in hex.
// A first attempt, which carries the caller's bytes, is named in this way.
func (id Identity) HasDeliveryID(deliveryID string) bool {
	var buffer [20]byte
	at, sum, _ := strings.Cut(deliveryID, ".")
	return !id.goodUntil.IsZero() && sum == string(id.bodySum[:]) && at == string(strconv.AppendInt(buffer[:0], id.Time.Unix(), 10))
}

func signedCaller(header field, level Attestation, body []byte) (string, error) {
	caller := header.value
	switch {
	case header.count > 0:
	case level == AttestationC:
		caller = anonymous
	default:
		caller = callerInBody(body)
		if caller == "" {
			return "", fmt.Errorf("%w %s, and the body names no caller either", ErrMissingHeader, HeaderCaller)
		}
	}
	if !oneLine(caller) {
		return "", fmt.Errorf("%w caller: it holds a control character", ErrMalformed)
	}
	return caller, nil
}

// Remember records a delivery that [VerifyDelivery] returned until its window
// has passed, or returns [ErrReplayed] if it was seen before.
func (id Identity) Remember(ctx context.Context, guard ReplayGuard, now time.Time) error {
	if id.goodUntil.IsZero() {
		return fmt.Errorf("%w identity: it was not verified", ErrMalformed)
	}
	return remember(ctx, guard, "delivery:"+base64.RawURLEncoding.EncodeToString(id.signature[:]), now, id.goodUntil)
}
