package testvectors_test

import (
	"fmt"
	"io/fs"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/testvectors"
)

func Example() {
	cases, err := testvectors.Load[testvectors.NumberParse]()
	if err != nil {
		panic(err)
	}
	fmt.Println(cases[1].Input, cases[1].Expect.Number)
	// Output: solr-mcje-7hfk-zc36-0qdm SOLR-MCJE-7HFK-ZC36-0QDM
}

func TestEveryCaseHasAType(t *testing.T) {
	typed := 0
	add := func(n int, err error) {
		require.NoError(t, err)
		require.Positive(t, n)
		typed += n
	}
	add(count(testvectors.Load[testvectors.NumberDerive]()))
	add(count(testvectors.Load[testvectors.NumberParse]()))
	add(count(testvectors.Load[testvectors.Request]()))
	add(count(testvectors.Load[testvectors.Delivery]()))
	add(count(testvectors.Load[testvectors.Chain]()))
	add(count(testvectors.Load[testvectors.Artifact]()))
	add(count(testvectors.Load[testvectors.Authorization]()))
	add(count(testvectors.Load[testvectors.AAEEnvelope]()))
	add(count(testvectors.Load[testvectors.AAEDecision]()))
	add(count(testvectors.Load[testvectors.AAEAttenuation]()))
	add(count(testvectors.Load[testvectors.Score]()))

	names, err := fs.Glob(testvectors.FS(), "*/*.json")
	require.NoError(t, err)
	stored := 0
	for _, name := range names {
		data, err := fs.ReadFile(testvectors.FS(), name)
		require.NoError(t, err)
		f, err := testvectors.Parse(data)
		require.NoError(t, err)
		require.NotEmpty(t, f.Origin, name)
		stored += len(f.Cases)
	}
	require.Equal(t, stored, typed)
}

func count[C any](cases []C, err error) (int, error) { return len(cases), err }

func TestRefusesWhatItDoesNotUnderstand(t *testing.T) {
	for text, want := range map[string]string{
		`[]`:                         "not a vector file",
		`{"cases":[]}`:               "no kind",
		`{"kind":"chain"} x`:         "text after",
		`{"kind":"chain","extra":1}`: `unknown field "extra"`,
		`{"kind":"chain"}`:           `kind is "chain"`,
		`{"kind":"number-parse","cases":[{"input":"x"}]}`:       "case 1 expects nothing",
		`{"kind":"number-parse","cases":[{"expect":{"ok":1}}]}`: `unknown field "ok"`,
	} {
		f, err := testvectors.Parse([]byte(text))
		if err == nil {
			_, err = testvectors.Cases[testvectors.NumberParse](f)
		}
		require.ErrorContains(t, err, want, text)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(`{"kind":"number-parse","cases":[{"name":"a","input":"x","expect":{"error":"malformed"}}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := testvectors.Parse(data)
		if err != nil {
			return
		}
		if cases, err := testvectors.Cases[testvectors.NumberParse](file); err == nil {
			require.Len(t, cases, len(file.Cases))
		}
	})
}
