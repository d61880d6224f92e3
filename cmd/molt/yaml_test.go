package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/strictjson"
)

var yamlMeanings = map[string]string{
	"a: [NO, no, on, Off, y, N]":                          `{"a":["NO","no","on","Off","y","N"]}`,
	"a: [true, False, TRUE, null, tRue]":                  `{"a":[true,false,true,null,"tRue"]}`,
	"a: [0, -1, 1e3, 10.50, 9007199254740993]":            `{"a":[0,-1,1e3,10.50,9007199254740993]}`,
	"a: 0.1000000000000000000001":                         `{"a":0.1000000000000000000001}`,
	`a: ["010", '0x10', !!str 12, "~", "true"]`:           `{"a":["010","0x10","12","~","true"]}`,
	"a: [2026-03-25T08:00:00.10+02:00, 2026-03-25]":       `{"a":["2026-03-25T08:00:00.10+02:00","2026-03-25"]}`,
	"a: [2026-03-25 08:00:00+00:00, 2026-03-25 08:00:00]": `{"a":["2026-03-25T08:00:00+00:00","2026-03-25 08:00:00"]}`,
	"on: 1\n'2': 2\n'<<': 3":                              `{"on":1,"2":2,"\u003c\u003c":3}`,
	"a: &x [b]\nc: *x":                                    `{"a":["b"],"c":["b"]}`,
	"---\n# note\na: shop/* # all\r\n---\n":               `{"a":"shop/*"}`,
	"é: [é b, 1.2.3, did:a:b]":                            `{"é":["é b","1.2.3","did:a:b"]}`,
	"a: |\n  b\n":                                         `{"a":"b\n"}`,
}

func TestYAMLKeepsWhatWasWritten(t *testing.T) {
	for text, want := range yamlMeanings {
		got, _, err := yamlToJSON([]byte(text))
		require.NoError(t, err, text)
		assert.Equal(t, want, string(got))
	}
}

func TestYAMLRefusesWhatHasTwoReadings(t *testing.T) {
	refusals := map[string]string{
		"b: ~":                "line 2: ~ is YAML for no value",
		"b:":                  "line 2: a value is missing",
		"a: 2":                `line 2: "a" was already given in line 1`,
		"'a': 2":              `line 2: "a" was already given in line 1`,
		"<<: {b: 1}":          "line 2: a merge key",
		"b: !!int '5'":        `line 2: "!!int" is a YAML tag`,
		"b: !!set {c}":        `line 2: "!!set" is a YAML tag`,
		"b: [!admin/x y]":     `line 2: "!admin/x" is a YAML tag`,
		"b: [! admin]":        "line 2: a lone ! is a YAML tag",
		"---\nb: 1":           "line 2: a second document",
		"1: b":                "line 2: the key 1 is not a name",
		"true: b":             "line 2: the key true is not a name",
		"b: {c: 1,500}":       "remove the comma",
		"[b]: c":              "line 2: a key must be a name",
		"b: &x [*x]":          "line 2: the values nest more than 64 deep",
		"b:\n- **/.env":       "put quotes around text that begins with *",
		"b:\n- c/*\n  d/*":    "line 3: the entry takes more than one line",
		"b:\n- &x c/*\n  d/*": "line 3: the entry takes more than one line",
		"b: [c\n  d]":         "line 2: the entry takes more than one line",
		"b:\n- |\n  c\n":      "line 3: the entry takes more than one line",
		"b:\n\tc: 1":          "line 3",
	}
	for _, number := range strings.Fields("010 08 0x10 0o7 0b1 1_000 1_0.5 12:30 1:30:00 +5 .5 5. 01.5 .inf -.Inf .NaN") {
		refusals["b: "+number] = "line 2: readers of YAML disagree about " + number + "; write a plain decimal"
	}
	for text, want := range refusals {
		_, _, err := yamlToJSON([]byte("a: 1\n" + text))
		assert.ErrorContains(t, err, want, text)
	}
	_, _, err := yamlToJSON([]byte("# nothing\n---\n"))
	assert.ErrorContains(t, err, "empty")
}

func TestYAMLDoesNotRepeatAWalletKey(t *testing.T) {
	got := molt(t, "aae", "lint", "--json", tempFile(t, "wallet.key", "0x"+strings.Repeat("4aec", 16)+"\n"))
	assert.Contains(t, got.stderr, "line 1: readers of YAML disagree")
	assert.NotContains(t, got.stdout+got.stderr, "4aec4aec")
}

func TestYAMLAliasesAreBounded(t *testing.T) {
	text := "a0: &a0 [x]\n"
	for i := range 40 {
		text += fmt.Sprintf("a%d: &a%[1]d [*a%d, *a%[2]d]\n", i+1, i)
	}
	_, _, err := yamlToJSON([]byte(text))
	assert.ErrorContains(t, err, "with its aliases written out")
}

func FuzzYAML(f *testing.F) {
	for text := range yamlMeanings {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		converted, _, err := yamlToJSON(data)
		if err != nil {
			return
		}
		require.NoError(t, strictjson.Check(converted))
	})
}
