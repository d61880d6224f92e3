package moltrust_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/gowebpki/jcs"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/internal/trusttest"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func ExampleCanonicalize() {
	canonical, _ := moltrust.Canonicalize([]byte(`{"b": 2.0e3, "a": "Z\u00fcrich"}`))
	fmt.Println(string(canonical))

	_, err := moltrust.Canonicalize([]byte(`{"limit": 1, "limit": 1000}`))
	var e *moltrust.Error
	fmt.Println(errors.Is(err, moltrust.ErrMalformed), errors.As(err, &e), e.Member)
	// Output:
	// {"a":"Zürich","b":2000}
	// true true limit
}

func TestRFC8785(t *testing.T) {
	for _, name := range []string{"arrays", "french", "structures", "unicode", "values", "weird"} {
		got, err := moltrust.Canonicalize(trusttest.ReadPublic(t, "rfc8785/input/"+name+".json"))
		require.NoError(t, err, name)
		assert.Equal(t, string(trusttest.ReadPublic(t, "rfc8785/output/"+name+".json")), string(got), name)
	}
}

func TestCanonicalizeRefuses(t *testing.T) {
	nested := func(n int) string { return strings.Repeat("[", n) + strings.Repeat("]", n) }
	quoted := func(n int) string { return `"` + strings.Repeat("a", n-2) + `"` }
	for _, text := range []string{
		"", " ", "{}{}", "\ufeff{}", "\"\xff\"", `"\ud800"`, `{"a":1,"\u0061":2}`, `[1e999]`, `{"a":1e999}`, nested(65),
		quoted(moltrust.MaxArtifactBytes + 1), "[" + strings.Repeat("1e20,", 50_000) + "0]",
	} {
		_, err := moltrust.Canonicalize([]byte(text))
		assert.ErrorIs(t, err, moltrust.ErrMalformed, "%.40q", text)
	}
	for _, text := range []string{nested(64), quoted(moltrust.MaxArtifactBytes)} {
		_, err := moltrust.Canonicalize([]byte(text))
		assert.NoError(t, err)
	}
}

// agreesWithJCS holds the short cuts in Canonicalize against the library alone.
func agreesWithJCS(t require.TestingT, data []byte) {
	got, err := moltrust.Canonicalize(data)
	want, errJCS := jcs.Transform(data)
	if errJCS != nil || strictjson.Check(data) != nil || max(len(data), len(want)) > moltrust.MaxArtifactBytes {
		require.Error(t, err)
		return
	}
	require.NoError(t, err)
	require.Equal(t, string(want), string(got))
}

func jsonValue(depth int) *rapid.Generator[any] {
	text := rapid.OneOf(rapid.StringMatching(`[ -\x7f]{0,3}`), rapid.StringMatching(`[\x{d7ff}\x{e000}\x{ffff}\x{10000}\x{10ffff}]{1,2}`), rapid.String())
	scalars := []*rapid.Generator[any]{text.AsAny(), rapid.Int64().AsAny(), rapid.Float64().AsAny(), rapid.Bool().AsAny(), rapid.Just[any](nil)}
	if depth == 0 {
		return rapid.OneOf(scalars...)
	}
	inner := jsonValue(depth - 1)
	return rapid.OneOf(rapid.MapOfN(text, inner, 0, 6).AsAny(), rapid.SliceOfN(inner, 0, 4).AsAny(), rapid.OneOf(scalars...))
}

func TestCanonicalizeAgreesWithJCS(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		data, err := json.MarshalIndent(jsonValue(3).Draw(t, "value"), "", "\t")
		require.NoError(t, err)
		agreesWithJCS(t, data)
	})
}

func FuzzCanonicalize(f *testing.F) {
	for _, seed := range []string{
		` {"b" : [1 , -0, 1.50, 1E3, 999999999999999, 9007199254740993], "a":{"\u0062":null,"a":true}} `,
		`{"😀":1,"\ufb33":2,"":"\/\u007f"}`, `{"a\"":1,"a":2,"a ":3,"a\\":4}`, "\"\x7f\"", "0", "[ ]", "{ }",
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) { agreesWithJCS(t, data) })
}

func TestCheckVertical(t *testing.T) {
	for _, s := range []string{"moltrust/travel", "Acme_1/my-domain", "a/" + strings.Repeat("b", 126)} {
		assert.NoError(t, moltrust.CheckVertical(s))
	}
	for _, s := range []string{"", "travel", "/a", "a/", "a/b/c", "a/b c", "a/é", "a/b\n", "a/*", "a/" + strings.Repeat("b", 127)} {
		assert.ErrorIs(t, moltrust.CheckVertical(s), moltrust.ErrMalformed, s)
	}
}

func TestErrorText(t *testing.T) {
	cause := errors.New("why")
	err := &moltrust.Error{Kind: moltrust.ErrExpired, Member: "a.b", Err: cause}
	assert.EqualError(t, err, "expired: a.b: why")
	assert.ErrorIs(t, err, cause)
	err.Member = "a\nb"
	assert.EqualError(t, err, `expired: "a\nb": why`)
	err.Member = strings.Repeat("a", 9999)
	assert.Less(t, len(err.Error()), 250)
	assert.EqualError(t, new(moltrust.Error), "moltrust")
}
