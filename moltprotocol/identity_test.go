package moltprotocol_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/molt-go/molt/moltprotocol"
)

var identityHeaders = []string{
	moltprotocol.HeaderIdentity, moltprotocol.HeaderIdentityCarrier, moltprotocol.HeaderIdentityAttest,
	moltprotocol.HeaderIdentityTimestamp, moltprotocol.HeaderCaller,
}

func receiver(t testing.TB) moltprotocol.Receiver {
	return moltprotocol.Receiver{Number: target, Carrier: "carrier.example", CarrierKey: fixedKey(t).PublicKey()}
}

func proven() moltprotocol.Identity {
	return moltprotocol.Identity{Carrier: "carrier.example", Attestation: moltprotocol.AttestationA, Caller: caller, Receiver: target, Time: now}
}

func delivery(t testing.TB, id moltprotocol.Identity, body string) http.Header {
	h := http.Header{}
	require.NoError(t, moltprotocol.SignDelivery(h, id, []byte(body), fixedKey(t)))
	return h
}

func TestAnyChangeSpoilsADelivery(t *testing.T) {
	key, to := fixedKey(t), receiver(t)
	rapid.Check(t, func(t *rapid.T) {
		id, to := proven(), to
		if id.Attestation = moltprotocol.Attestation(rapid.IntRange(1, 3).Draw(t, "level")); id.Attestation != moltprotocol.AttestationA {
			id.Caller, id.ClaimedCaller = moltprotocol.Identity{}.Caller, rapid.StringMatching(`[A-Z-]{0,300}`).Draw(t, "claim")
		}
		h, body := http.Header{}, rapid.SliceOf(rapid.Byte()).Draw(t, "body")
		require.NoError(t, moltprotocol.SignDelivery(h, id, body, key))
		got, err := moltprotocol.VerifyDelivery(h, body, to, now)
		require.NoError(t, err)
		require.EqualExportedValues(t, id, got)

		switch rapid.IntRange(0, 6).Draw(t, "change") {
		case 0:
			body = append(body, '\n')
		case 1:
			to.Number = caller
		default:
			damage(t, h, identityHeaders...)
		}
		got, err = moltprotocol.VerifyDelivery(h, body, to, now)
		require.Error(t, err)
		require.Zero(t, got)
	})
}

func TestRepeatedIdentityHeaders(t *testing.T) {
	for _, name := range identityHeaders {
		h := delivery(t, proven(), "")
		h.Add(name, h.Get(name))
		_, err := moltprotocol.VerifyDelivery(h, nil, receiver(t), now)
		assert.ErrorIs(t, err, moltprotocol.ErrMalformed, name)
	}
}

func TestCallerFromTheBody(t *testing.T) {
	named := `"metadata":{"molt.caller":"` + caller.String() + `"}`
	for body, want := range map[string]error{
		`{` + named + `}`:            nil,
		`{"params":{` + named + `}}`: nil,
		`{"metadata":{"molt.caller":"` + target.String() + `"}}`: moltprotocol.ErrBadSignature,
		`{"metadata":{"molt.caller":"a\nb"}}`:                    moltprotocol.ErrMalformed,
		`{` + named + `,` + named + `}`:                          moltprotocol.ErrMissingHeader,
		`{}`:                                                     moltprotocol.ErrMissingHeader,
	} {
		h := delivery(t, proven(), body)
		h.Del(moltprotocol.HeaderCaller)
		_, err := moltprotocol.VerifyDelivery(h, []byte(body), receiver(t), now)
		assert.ErrorIs(t, err, want, body)
	}
}

func TestSkewError(t *testing.T) {
	h, to := delivery(t, proven(), ""), receiver(t)
	_, err := moltprotocol.VerifyDelivery(h, nil, to, now.Add(301*time.Second))
	var skew *moltprotocol.SkewError
	require.ErrorAs(t, err, &skew)
	assert.EqualValues(t, -301, skew.Seconds)
	assert.ErrorContains(t, err, "too long ago: the timestamp is 301 s from this clock")

	h.Set(moltprotocol.HeaderIdentityTimestamp, "9223372036854775807")
	_, err = moltprotocol.VerifyDelivery(h, nil, to, time.Time{})
	assert.ErrorIs(t, err, moltprotocol.ErrTooNew)
}

func TestIncompleteIdentitiesAndReceivers(t *testing.T) {
	for _, change := range []func(*moltprotocol.Identity){
		func(id *moltprotocol.Identity) { id.Carrier = "a\nb" },
		func(id *moltprotocol.Identity) { id.Attestation = 4 },
		func(id *moltprotocol.Identity) { id.Attestation = moltprotocol.AttestationB },
		func(id *moltprotocol.Identity) { id.Caller = moltprotocol.Identity{}.Caller },
		func(id *moltprotocol.Identity) { id.Receiver = moltprotocol.Identity{}.Receiver },
		func(id *moltprotocol.Identity) { id.ClaimedCaller = "x\r\nX-Other: y" },
		func(id *moltprotocol.Identity) { id.Time = time.Unix(-5, 0) },
	} {
		id := proven()
		change(&id)
		assert.ErrorIs(t, moltprotocol.SignDelivery(http.Header{}, id, nil, fixedKey(t)), moltprotocol.ErrMalformed)
	}
	assert.ErrorIs(t, moltprotocol.SignDelivery(http.Header{}, proven(), nil, moltprotocol.PrivateKey{}), moltprotocol.ErrNoKey)
	_, err := moltprotocol.VerifyDelivery(delivery(t, proven(), ""), nil, moltprotocol.Receiver{Number: target, Carrier: "carrier.example"}, now)
	assert.ErrorIs(t, err, moltprotocol.ErrNoKey)
}

func TestAttestationText(t *testing.T) {
	for text, want := range map[string]moltprotocol.Attestation{"": 0, "C": moltprotocol.AttestationC, "A": moltprotocol.AttestationA} {
		level := moltprotocol.AttestationB
		require.NoError(t, level.UnmarshalText([]byte(text)))
		assert.Equal(t, want, level)
		back, err := level.MarshalText()
		require.NoError(t, err)
		assert.Equal(t, text, string(back))
	}
	assert.Error(t, new(moltprotocol.Attestation).UnmarshalText([]byte("a")))
}

func FuzzVerifyDelivery(f *testing.F) {
	const signedBody = `{"metadata":{"molt.caller":"SOLR-MCJE-7HFK-ZC36-0QDM"}}`
	h, to := delivery(f, proven(), signedBody), receiver(f)
	for _, who := range []string{caller.String(), ""} {
		f.Add(h.Get(identityHeaders[0]), to.Carrier, "A", h.Get(identityHeaders[3]), who, signedBody)
	}
	f.Fuzz(func(t *testing.T, signature, carrier, level, at, who, body string) {
		got := http.Header{}
		for i, value := range []string{signature, carrier, level, at, who} {
			if value != "" {
				got.Set(identityHeaders[i], value)
			}
		}
		if id, err := moltprotocol.VerifyDelivery(got, []byte(body), to, now); err == nil {
			require.EqualExportedValues(t, proven(), id)
			require.Equal(t, signedBody, body)
			require.Equal(t, h.Get(identityHeaders[0]), signature)
		}
	})
}
