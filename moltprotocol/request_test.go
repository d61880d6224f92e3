package moltprotocol_test

import (
	"bufio"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/testvectors"
)

var (
	now    = time.Unix(1790694113, 0)
	caller = moltnumber.MustParse("SOLR-MCJE-7HFK-ZC36-0QDM") // of fixedKey
	target = moltnumber.MustParse("ACME-35X5-Z87E-G330-RKRN")
	causes = map[string]error{
		"": nil, "missing_header": moltprotocol.ErrMissingHeader, "malformed": moltprotocol.ErrMalformed,
		"too_old": moltprotocol.ErrTooOld, "too_new": moltprotocol.ErrTooNew, "bad_signature": moltprotocol.ErrBadSignature,
	}
)

func TestRequestVectors(t *testing.T) {
	cases, err := testvectors.Load[testvectors.Request]()
	require.NoError(t, err)
	require.NotEmpty(t, cases)
	for _, c := range cases {
		t.Run(c.Name, func(t *testing.T) {
			key, err := moltprotocol.ParsePublicKey(c.PublicKey)
			require.NoError(t, err)
			header := testenv.Header(c.Headers)
			r := moltprotocol.Request{Method: c.Method, Path: c.Path, Target: moltnumber.MustParse(c.Target), Body: []byte(c.Body)}
			stamp, err := moltprotocol.VerifyRequest(header, r, key, time.Unix(c.Now, 0))
			require.ErrorIs(t, err, causes[c.Expect.Error])
			require.Equal(t, c.Expect.OK, !stamp.Caller.IsZero())
			if c.PrivateKey != "" && c.Expect.OK {
				private, err := moltprotocol.ParsePrivateKey([]byte(c.PrivateKey))
				require.NoError(t, err)
				signed := http.Header{}
				require.NoError(t, moltprotocol.SignRequest(signed, r, stamp, private))
				assert.Equal(t, header, signed)
			}
		})
	}
}

// damage changes one byte of one header.
func damage(t *rapid.T, h http.Header, names ...string) {
	name := rapid.SampledFrom(names).Draw(t, "header")
	value := []byte(h.Get(name))
	value[rapid.IntRange(0, len(value)-1).Draw(t, "at")] ^= rapid.ByteRange(1, 255).Draw(t, "flip")
	h.Set(name, string(value))
}

func TestAnyChangeSpoilsARequest(t *testing.T) {
	key := fixedKey(t)
	rapid.Check(t, func(t *rapid.T) {
		r := moltprotocol.Request{
			Method: rapid.SampledFrom([]string{"GET", "POST"}).Draw(t, "method"), Target: target,
			Path: rapid.StringMatching(`/[a-zA-Z%/]{0,400}`).Draw(t, "path"), Body: rapid.SliceOf(rapid.Byte()).Draw(t, "body"),
		}
		h := http.Header{}
		at := now.Add(time.Duration(rapid.IntRange(-300, 300).Draw(t, "skew")) * time.Second)
		require.NoError(t, moltprotocol.SignRequest(h, r, moltprotocol.Stamp{Caller: caller, Time: at}, key))
		stamp, err := moltprotocol.VerifyRequest(h, r, key.PublicKey(), now)
		require.NoError(t, err)
		require.Equal(t, moltprotocol.Stamp{Caller: caller, Time: at, Nonce: h.Get(moltprotocol.HeaderNonce)}, stamp)

		switch rapid.IntRange(0, 7).Draw(t, "change") {
		case 0:
			r.Method = "PUT"
		case 1:
			r.Path += "/"
		case 2:
			r.Target = caller
		case 3:
			r.Body = append(r.Body, '\n')
		default:
			damage(t, h, moltprotocol.HeaderCaller, moltprotocol.HeaderTimestamp, moltprotocol.HeaderNonce, moltprotocol.HeaderSignature)
		}
		stamp, err = moltprotocol.VerifyRequest(h, r, key.PublicKey(), now)
		require.Error(t, err)
		require.Zero(t, stamp)
	})
}

func TestSignRequestRefuses(t *testing.T) {
	key, good := fixedKey(t), moltprotocol.Request{Method: "GET", Path: "/", Target: target}
	stamp := moltprotocol.Stamp{Caller: caller}
	h := http.Header{}
	for _, r := range []moltprotocol.Request{
		{Path: "/", Target: target}, {Method: "GET", Path: "/a\nb", Target: target}, {Method: "GET", Path: "/?q", Target: target}, {Method: "GET", Path: "/"},
	} {
		assert.ErrorIs(t, moltprotocol.SignRequest(h, r, stamp, key), moltprotocol.ErrMalformed)
	}
	assert.ErrorIs(t, moltprotocol.SignRequest(h, good, moltprotocol.Stamp{Caller: caller, Nonce: strings.Repeat("a", 257)}, key), moltprotocol.ErrMalformed)
	assert.ErrorIs(t, moltprotocol.SignRequest(h, good, moltprotocol.Stamp{Caller: caller, Time: time.Unix(-1, 0)}, key), moltprotocol.ErrMalformed)
	assert.ErrorIs(t, moltprotocol.SignRequest(h, good, moltprotocol.Stamp{Caller: target}, key), moltnumber.ErrWrongKey)
	assert.ErrorIs(t, moltprotocol.SignRequest(h, good, stamp, nil), moltprotocol.ErrNoKey)
	assert.ErrorIs(t, moltprotocol.SignRequest(nil, good, stamp, key), moltprotocol.ErrMalformed)
	assert.Empty(t, h)
}

func TestClaimedCaller(t *testing.T) {
	got, err := moltprotocol.ClaimedCaller(http.Header{"x-molt-caller": {caller.String()}})
	require.NoError(t, err)
	assert.Equal(t, caller, got)
	_, err = moltprotocol.ClaimedCaller(nil)
	require.ErrorIs(t, err, moltprotocol.ErrMissingHeader)
	for _, h := range []http.Header{
		{"X-Molt-Caller": {strings.ToLower(caller.String())}},
		{"X-Molt-Caller": {caller.String()}, "x-molt-caller": {caller.String()}},
	} {
		_, err = moltprotocol.ClaimedCaller(h)
		assert.ErrorIs(t, err, moltprotocol.ErrMalformed)
	}
}

func TestVerifyRequestWithoutAKey(t *testing.T) {
	h, r := http.Header{}, moltprotocol.Request{Method: "GET", Path: "/", Target: target}
	require.NoError(t, moltprotocol.SignRequest(h, r, moltprotocol.Stamp{Caller: caller}, fixedKey(t)))
	_, err := moltprotocol.VerifyRequest(h, r, moltprotocol.PublicKey{}, time.Now())
	require.ErrorIs(t, err, moltprotocol.ErrNoKey)
}

func TestRequestPathIsThePathAsSent(t *testing.T) {
	for line, want := range map[string]string{"/call/a%2Fb?q=1": "/call/a%2Fb", "http://host/call/a%2Fb?q": "/call/a%2Fb"} {
		r, err := http.ReadRequest(bufio.NewReader(strings.NewReader("GET " + line + " HTTP/1.1\r\nHost: host\r\n\r\n")))
		require.NoError(t, err)
		var got string
		http.StripPrefix("/call", http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			got = moltprotocol.RequestPath(r)
		})).ServeHTTP(httptest.NewRecorder(), r)
		assert.Equal(t, want, got)
	}
	outgoing, err := http.NewRequest(http.MethodGet, "https://host?q", nil)
	require.NoError(t, err)
	assert.Equal(t, "/", moltprotocol.RequestPath(outgoing))
}

func FuzzVerifyRequest(f *testing.F) {
	key, r, h := fixedKey(f), moltprotocol.Request{Method: "GET", Path: "/", Target: target}, http.Header{}
	require.NoError(f, moltprotocol.SignRequest(h, r, moltprotocol.Stamp{Caller: caller, Time: now, Nonce: "n"}, key))
	f.Add(caller.String(), h.Get(moltprotocol.HeaderTimestamp), "n", h.Get(moltprotocol.HeaderSignature))
	f.Fuzz(func(t *testing.T, who, at, nonce, signature string) {
		got := http.Header{
			moltprotocol.HeaderCaller: {who}, moltprotocol.HeaderTimestamp: {at}, moltprotocol.HeaderNonce: {nonce}, moltprotocol.HeaderSignature: {signature},
		}
		if _, err := moltprotocol.VerifyRequest(got, r, key.PublicKey(), now); err == nil {
			require.Equal(t, h, got)
		}
	})
}
