package strictjson_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/strictjson"
)

func nested(n int) string { return strings.Repeat("[", n) + strings.Repeat("]", n) }

func wide(n int, last string) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, `"m%d":0,`, i)
	}
	return "{" + b.String() + `"` + last + `":0}`
}

var good = []string{
	`{}`, ` [ ] `, `null`, `-0.5e+10`, `"\ud83e\udd9e \" \\ é \ufffd �"`, `{"a":{"a":[true,false,null, 1]} , "A":"}"}`,
	nested(64), wide(100, "x"),
}

func TestCheck(t *testing.T) {
	for _, text := range good {
		assert.NoError(t, strictjson.Check([]byte(text)), text)
	}
	for text, want := range map[string]string{
		``:                      "unexpected end",
		`{"a":1,"a":2}`:         `member "a": duplicate member`,
		`{"a":1,"\u0061":2}`:    `member "a": duplicate member`,
		`{"a":[{"b":1,"b":1}]}`: `member "a[0].b": duplicate member`,
		wide(100, "m3"):         "duplicate member",
		wide(100, "m77"):        "duplicate member",
		"\"\xff\"":              "invalid UTF-8",
		"\"\xed\xa0\x80\"":      "invalid UTF-8",
		`"\ud83e"`:              "lone UTF-16 surrogate",
		`"\udd9e\ud83e"`:        "lone UTF-16 surrogate",
		`"\x"`:                  "bad escape",
		`"\u+123"`:              "bad escape",
		"\"\n\"":                "control character",
		"[\n1,\n]":              "at byte 5, on line 3",
		`{} {}`:                 "text after the JSON value at byte 3",
		"\xef\xbb\xbf{}":        "expected a value",
		nested(65):              "more than 64 levels",
		`01`:                    "text after",
		`[1.]`:                  "bad number",
		`[1,]`:                  "expected a value",
		`[1 2]`:                 "expected a comma",
		`{"a":1,}`:              "expected a member name",
		`{"a" 1}`:               "expected a colon",
		`{"a":1 "b":2}`:         "expected a comma",
	} {
		assert.ErrorContains(t, strictjson.Check([]byte(text)), want, text)
	}
}

func TestErrorsStayShort(t *testing.T) {
	err := strictjson.Check([]byte(`{"` + strings.Repeat("x", 1<<20) + `":?}`))
	assert.Less(t, len(err.Error()), 200)
}

type base struct {
	Kind string `json:"kind"`
}

type document struct {
	base
	Items   []*base         `json:"items"`
	ByName  map[string]base `json:"byName"`
	Raw     json.RawMessage `json:"raw"`
	Addr    netip.Addr      `json:"addr"`
	Ignored string          `json:"-"`
	Count   int8
	On      bool
}

func TestUnmarshal(t *testing.T) {
	var d document
	require.NoError(t, strictjson.Unmarshal([]byte(`{"kind":"a","Count":2,"raw":{"KIND":1},"other":1,"ignored":1}`), &d))
	assert.Equal(t, document{base: base{"a"}, Count: 2, Raw: json.RawMessage(`{"KIND":1}`)}, d)

	for text, want := range map[string]string{
		`{"Kind":"a"}`:                  `member "Kind": must be spelled "kind"`,
		`{"\u212aind":"a"}`:             `must be spelled "kind"`,
		`{"items":[{},{"KIND":"a"}]}`:   `member "items[1].KIND"`,
		`{"byName":{"x":{"KIND":"a"}}}`: `member "byName.x.KIND"`,
		`{"count":1}`:                   `must be spelled "Count"`,
		`{"Count":300}`:                 `member "Count": expected a number that fits int8, found JSON number`,
		`{"addr":1}`:                    `expected a string`,
		`{"items":{}}`:                  `expected an array`,
		`{"On":1}`:                      `expected true or false`,
		`[]`:                            `expected an object`,
		`null`:                          `found null`,
		`{"kind":"a","kind":"b"}`:       `duplicate`,
	} {
		var fault *strictjson.Error
		require.ErrorAs(t, strictjson.Unmarshal([]byte(text), new(document)), &fault, text)
		assert.ErrorContains(t, fault, want, text)
	}
	assert.EqualError(t, strictjson.UnmarshalClosed([]byte(`{"items":[{"x":1}]}`), &d), `member "items[0].x": unknown member`)
	assert.Error(t, strictjson.Unmarshal([]byte(`{}`), nil))
}

// What Check accepts is JSON, and the walkers see in it what encoding/json sees.
func FuzzCheck(f *testing.F) {
	for _, text := range good {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		members := map[string]json.RawMessage{}
		for name, value := range strictjson.Members(data) {
			members[string(name)] = value
		}
		elements := []json.RawMessage{}
		for _, value := range strictjson.Elements(data) {
			elements = append(elements, value)
		}
		if err := strictjson.Check(data); err != nil {
			if strings.Contains(err.(*strictjson.Error).Reason, "not JSON") { //nolint:errorlint // Check returns it bare
				require.False(t, json.Valid(data))
			}
			return
		}
		require.True(t, json.Valid(data))
		switch bytes.TrimSpace(data)[0] {
		case '{':
			var want map[string]json.RawMessage
			require.NoError(t, json.Unmarshal(data, &want))
			require.Equal(t, want, members)
		case '[':
			var want []json.RawMessage
			require.NoError(t, json.Unmarshal(data, &want))
			require.Equal(t, want, elements)
		}
	})
}

func TestUnknownMembersSurvive(t *testing.T) {
	const text = `{"kind":"<a>","big":12345678901234567890,"z":[1]}`
	var b base
	extra, err := strictjson.UnmarshalOpen([]byte(text), &b)
	require.NoError(t, err)
	out, err := strictjson.MarshalOpen(b, extra)
	require.NoError(t, err)
	assert.Equal(t, text, string(out))

	out, err = strictjson.MarshalOpen(struct{}{}, extra)
	require.NoError(t, err)
	assert.Equal(t, `{"big":12345678901234567890,"z":[1]}`, string(out))

	_, err = strictjson.MarshalOpen(b, map[string]json.RawMessage{"KIND": []byte("1")})
	require.ErrorContains(t, err, "name of a field")
	_, err = strictjson.UnmarshalOpen([]byte(`{"KIND":1}`), &b)
	require.Error(t, err)
}
