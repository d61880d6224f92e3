package moltua_test

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
	"github.com/molt-go/molt/moltua/moltuatest"
	"github.com/molt-go/molt/testvectors"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func at(t time.Time) moltua.Option { return moltua.WithClock(func() time.Time { return t }) }

func split(r *http.Request) (http.Header, []byte) { return r.Header, must(io.ReadAll(r.Body)) }

func TestDeliveryVectors(t *testing.T) {
	causes := map[string]error{
		"": nil, "missing_header": moltprotocol.ErrMissingHeader, "malformed": moltprotocol.ErrMalformed, "too_old": moltprotocol.ErrTooOld,
		"too_new": moltprotocol.ErrTooNew, "bad_signature": moltprotocol.ErrBadSignature, "wrong_carrier": moltprotocol.ErrWrongCarrier,
	}
	cases := must(testvectors.Load[testvectors.Delivery]())
	require.Len(t, cases, 58+31)
	for _, c := range cases {
		raw := http.Header{} // as a serverless adapter might build it
		for name, value := range c.Headers {
			raw[name] = []string{value}
		}
		for _, header := range []http.Header{testenv.Header(c.Headers), raw} {
			d, err := moltua.VerifyInboundDelivery(must(moltsim.Parse(c.File.Sims[c.Sim])), header, []byte(c.Body), at(time.Unix(c.Now, 0)))
			assert.ErrorIs(t, err, causes[c.Expect.Error], c.Name)
			assert.Equal(t, c.Expect.Attestation, d.Attestation.String(), c.Name)
			assert.Equal(t, c.Expect.Caller, d.Caller.String(), c.Name)
		}
	}
}

func TestOnlyAProvesACaller(t *testing.T) {
	carrier := moltuatest.NewCarrier()
	key := carrier.Caller.PublicKey.Ed25519()
	for level, owns := range map[moltprotocol.Attestation]bool{moltprotocol.AttestationA: true, moltprotocol.AttestationB: false, moltprotocol.AttestationC: false} {
		carrier.Attestation = level
		header, body := split(carrier.Valid("hi"))
		d := must(moltua.VerifyInboundDelivery(carrier.SIM, header, body))
		assert.Equal(t, owns, d.CallerOwns(key))
		assert.False(t, d.CallerOwns(carrier.SIM.PublicKey.Ed25519()) || d.CallerOwns(nil))
		assert.Equal(t, "hi", must(d.Task()).Message.Text())

		_, err := moltua.VerifyInboundDelivery(carrier.SIM, header, body, moltua.WithMinAttestation(moltprotocol.AttestationA))
		assert.Equal(t, owns, err == nil)
	}
	assert.False(t, moltua.Delivery{}.CallerOwns(key))
}

func TestWindow(t *testing.T) {
	carrier := moltuatest.NewCarrier()
	header, body := split(carrier.Valid("hi"))
	verify := func(age time.Duration, opts ...moltua.Option) error {
		_, err := moltua.VerifyInboundDelivery(carrier.SIM, header, body, append(opts, at(time.Now().Add(age)))...)
		return err
	}
	assert.NoError(t, verify(time.Hour, moltua.WithWindow(2*time.Hour), moltua.Option{}))
	carrier.SIM.Window = 2 * time.Hour
	assert.ErrorIs(t, verify(time.Hour), moltprotocol.ErrTooOld, "a file cannot widen the window")
	carrier.SIM.Window = time.Minute
	assert.ErrorIs(t, verify(2*time.Minute), moltprotocol.ErrTooOld)
}

func TestCallerSignatures(t *testing.T) {
	carrier := moltuatest.NewCarrier()
	known := moltua.WithCallerKeys(func(moltnumber.Number) moltprotocol.PublicKey { return carrier.Caller.PublicKey })
	unknown := moltua.WithCallerKeys(func(moltnumber.Number) moltprotocol.PublicKey { return moltprotocol.PublicKey{} })
	header, body := split(carrier.Valid("hi"))
	assert.False(t, must(moltua.VerifyInboundDelivery(carrier.SIM, header, body, known)).CallerSigned)

	sign := func(body []byte) {
		request := moltprotocol.Request{Method: "POST", Path: "/" + carrier.SIM.Number.String() + "/tasks/send", Target: carrier.SIM.Number, Body: body}
		require.NoError(t, moltprotocol.SignRequest(header, request, moltprotocol.Stamp{Caller: carrier.Caller.Number}, carrier.Caller.PrivateKey))
	}
	sign(body)
	assert.True(t, must(moltua.VerifyInboundDelivery(carrier.SIM, header, body, known)).CallerSigned)
	assert.False(t, must(moltua.VerifyInboundDelivery(carrier.SIM, header, body, unknown)).CallerSigned)
	sign([]byte("something else"))
	_, err := moltua.VerifyInboundDelivery(carrier.SIM, header, body, known)
	require.ErrorIs(t, err, moltua.ErrCallerSignature)
}

func TestExplain(t *testing.T) {
	carrier := moltuatest.NewCarrier()
	now := time.Now()
	carrier.Clock = func() time.Time { return now }
	header, body := split(carrier.Valid("hi"))
	var indented bytes.Buffer
	require.NoError(t, json.Indent(&indented, body, "", "\t"))
	explain := func(header http.Header, body string, opts ...moltua.Option) string {
		return strings.Join(moltua.Explain(carrier.SIM, header, []byte(body), opts...), " ")
	}
	with := func(name, value string) http.Header {
		h := header.Clone()
		h.Set(name, value)
		return h
	}
	assert.Empty(t, explain(header, string(body)))
	assert.Empty(t, moltua.Explain(nil, header, body))
	assert.Regexp(t, "400 seconds before.*the delivery verifies", explain(header, string(body), at(now.Add(400*time.Second))))
	assert.Regexp(t, "400 seconds after.*padded with a newline", explain(header, string(body)+"\r\n", at(now.Add(-400*time.Second))))
	assert.Contains(t, explain(header, indented.String()), "reformatted")
	assert.Contains(t, explain(header, ""), "empty")
	assert.Contains(t, explain(header, "{}"), "was changed")
	assert.Contains(t, explain(with("X-Molt-Target", "other"), "{}"), "another agent")
	assert.Contains(t, explain(with(moltprotocol.HeaderIdentityCarrier, "b.example"), string(body)), "another carrier")
	assert.Contains(t, explain(http.Header{"X-Molt-Retry": {"1"}}, string(body)), "unsigned retry")
	assert.Contains(t, explain(nil, string(body)), "no carrier sent this")
}

// kibDelivery returns a delivery of 1 KiB with the other headers that a carrier sends.
func kibDelivery() (*moltsim.Profile, http.Header, []byte) {
	carrier := moltuatest.NewCarrier()
	header, body := split(carrier.Deliver(bytes.Repeat([]byte("x"), 1024)))
	for _, name := range []string{"Connection", "Accept", "Accept-Language", "Sec-Fetch-Mode", "User-Agent", "Accept-Encoding", "Content-Length"} {
		header.Set(name, "x")
	}
	return carrier.SIM, header, body
}

func TestVerifyingAllocatesLittle(t *testing.T) {
	sim, header, body := kibDelivery()
	assert.LessOrEqual(t, testing.AllocsPerRun(10, func() { must(moltua.VerifyInboundDelivery(sim, header, body, moltua.WithClock(time.Now))) }), 2.0)
}

// BenchmarkVerifyInboundDelivery reports the cost as a multiple of the floor: one
// SHA-256 of the body and one Ed25519 verification. The two take turns, so that
// noise hits both, and over many signatures, since their cost varies.
func BenchmarkVerifyInboundDelivery(b *testing.B) {
	type sample struct {
		sim             *moltsim.Profile
		header          http.Header
		body, signature []byte
		key             ed25519.PublicKey
	}
	text := make([]byte, 140) // about the length of a signed text
	samples := make([]sample, 64)
	for i := range samples {
		s := &samples[i]
		s.sim, s.header, s.body = kibDelivery()
		sum := sha256.Sum256(s.body)
		copy(text, sum[:])
		s.key, s.signature = s.sim.PublicKey.Ed25519(), must(s.sim.PrivateKey.Sign(nil, text, nil))
	}
	var ours, floor time.Duration
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		s := &samples[i%len(samples)]
		start := time.Now()
		_, err := moltua.VerifyInboundDelivery(s.sim, s.header, s.body)
		middle := time.Now()
		sum := sha256.Sum256(s.body)
		copy(text, sum[:])
		ok := ed25519.Verify(s.key, text, s.signature)
		ours, floor = ours+middle.Sub(start), floor+time.Since(middle)
		if err != nil || !ok {
			b.Fatal(err, ok)
		}
	}
	b.ReportMetric(float64(ours)/float64(b.N), "ns/op")
	b.ReportMetric(float64(ours)/float64(floor), "x-floor")
}
