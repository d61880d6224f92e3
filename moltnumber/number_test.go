package moltnumber_test

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/testvectors"
)

const sample = "SOLR-47QD-GKWV-NPWQ-2YW0"

func Example() {
	der, _ := base64.RawURLEncoding.DecodeString("MCowBQYDK2VwAyEA36lOovr35LhKwcQr9YSXHdMJP6hQkgIk1KjHaMm2XaU")
	key := ed25519.PublicKey(der[12:])

	number, err := moltnumber.Parse("solr-47qd-gkwv-npwq-2yw0")
	if err != nil {
		panic(err)
	}
	fmt.Println(number, number.Verify(key) == nil)
	fmt.Println(moltnumber.URI{Number: number, Intent: "text", Body: "Hi & bye"})
	// Output:
	// SOLR-47QD-GKWV-NPWQ-2YW0 true
	// molt:SOLR-47QD-GKWV-NPWQ-2YW0?intent=text&body=Hi%20%26%20bye
}

func TestDeriveVectors(t *testing.T) {
	cases, err := testvectors.Load[testvectors.NumberDerive]()
	require.NoError(t, err)
	require.Len(t, cases, 43)
	for _, c := range cases {
		der, err := base64.RawURLEncoding.DecodeString(c.PublicKey)
		require.NoError(t, err)
		number, err := moltnumber.Derive(c.Nation, der[12:])
		require.NoError(t, err, c.Name)
		assert.Equal(t, c.Expect.Number, number.String(), c.Name)
		assert.Equal(t, c.Nation, number.Nation())
	}
}

func TestParseVectors(t *testing.T) {
	cases, err := testvectors.Load[testvectors.NumberParse]()
	require.NoError(t, err)
	require.NotEmpty(t, cases)
	for _, c := range cases {
		number, err := moltnumber.Parse(c.Input)
		assert.Equal(t, c.Expect.Number, number.String(), c.Name)
		if c.Expect.Error != "" {
			assert.ErrorIs(t, err, moltnumber.ErrMalformed, c.Name)
		}
	}
}

func TestOnlyItsKeyOwnsANumber(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		seed := rapid.SliceOfN(rapid.Byte(), 32, 32).Draw(t, "seed")
		key := ed25519.NewKeyFromSeed(seed).Public().(ed25519.PublicKey)
		number, err := moltnumber.Derive(rapid.StringMatching("[A-Z]{4}").Draw(t, "nation"), key)
		require.NoError(t, err)
		require.NoError(t, number.Verify(key))
		require.Equal(t, number, moltnumber.MustParse(strings.ToLower(number.String())))

		key[rapid.IntRange(0, 31).Draw(t, "byte")] ^= 1 << rapid.IntRange(0, 7).Draw(t, "bit")
		require.ErrorIs(t, number.Verify(key), moltnumber.ErrWrongKey)
	})
}

func TestBadKeysAndNations(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, 32)).Public().(ed25519.PublicKey)
	for _, bad := range []ed25519.PublicKey{nil, key[:31], make([]byte, 32)} {
		assert.ErrorIs(t, moltnumber.MustParse(sample).Verify(bad), moltnumber.ErrMalformed)
	}
	for _, nation := range []string{"", "solr", "SOL", "SOLRS", "S0LR", "ÅÅ"} {
		_, err := moltnumber.Derive(nation, key)
		assert.ErrorIs(t, err, moltnumber.ErrMalformed, nation)
	}
	assert.ErrorIs(t, moltnumber.Number{}.Verify(key), moltnumber.ErrMalformed)
	assert.Panics(t, func() { moltnumber.MustParse("x") })
}

func TestReservedNations(t *testing.T) {
	for _, nation := range []string{"MOLT", "TEST", "XXXX", "NULL", "void"} {
		assert.True(t, moltnumber.IsReserved(nation))
	}
	assert.False(t, moltnumber.IsReserved("SOLR"))
}

func TestJSON(t *testing.T) {
	n := moltnumber.MustParse(sample)
	in := map[moltnumber.Number][]moltnumber.Number{n: {n, {}}}
	data, err := json.Marshal(in)
	require.NoError(t, err)
	assert.JSONEq(t, `{"`+sample+`":["`+sample+`",""]}`, string(data))
	var out map[moltnumber.Number][]moltnumber.Number
	require.NoError(t, json.Unmarshal(data, &out))
	assert.Equal(t, in, out)
	assert.ErrorIs(t, json.Unmarshal([]byte(`"SOLR"`), &n), moltnumber.ErrMalformed)
}

func TestSQL(t *testing.T) {
	for stored, n := range map[any]moltnumber.Number{sample: moltnumber.MustParse(sample), nil: {}} {
		value, err := n.Value()
		require.NoError(t, err)
		assert.Equal(t, stored, value)
		back := moltnumber.MustParse("TEST-0000-0000-0000-0000")
		require.NoError(t, back.Scan(value))
		assert.Equal(t, n, back)
	}
	var n moltnumber.Number
	require.NoError(t, n.Scan([]byte(sample)))
	assert.Equal(t, sample, n.String())
	assert.ErrorIs(t, n.Scan(5), moltnumber.ErrMalformed)
}

func TestParseURI(t *testing.T) {
	u, err := moltnumber.ParseURI(" MOLT:" + strings.ToLower(sample) + "?x=%zz&body=a+b%2B;c&intent=call#f")
	require.NoError(t, err)
	assert.Equal(t, moltnumber.URI{Number: moltnumber.MustParse(sample), Intent: "call", Body: "a b+;c"}, u)

	for text, want := range map[string]string{
		sample:                              "must start with molt:",
		"molt://" + sample:                  "without //",
		"molt:" + sample + "/x":             "24 characters",
		"molt:" + sample + "?body=%zz":      "body: invalid URL escape",
		"molt:" + sample + "?body=a&body=b": "twice",
	} {
		_, err := moltnumber.ParseURI(text)
		assert.ErrorIs(t, err, moltnumber.ErrMalformed)
		assert.ErrorContains(t, err, want)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(" solr-47qd-gkwv-npwq-2yw0")
	f.Fuzz(func(t *testing.T, text string) {
		if n, err := moltnumber.Parse(text); err == nil {
			require.Regexp(t, `^[A-Z]{4}(-[0-9A-HJKMNP-TV-Z]{4}){4}$`, n.String())
		}
	})
}

func FuzzParseURI(f *testing.F) {
	f.Add("molt:" + sample + "?intent=a%26b&body=%23+%0A")
	f.Fuzz(func(t *testing.T, text string) {
		if u, err := moltnumber.ParseURI(text); err == nil {
			again, err := moltnumber.ParseURI(u.String())
			require.NoError(t, err)
			require.Equal(t, u, again)
		}
	})
}
