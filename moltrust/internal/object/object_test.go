package object_test

import (
	"encoding/json"
	"math"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/internal/object"
	"github.com/molt-go/molt/moltrust/internal/trusttest"
)

func TestParseExact(t *testing.T) {
	for _, number := range []string{"0", "-0.0", "0e99", "2.0e3", "0.10", "1e23", "-1E-7", "9007199254740992", "120", `"9007199254740993"`} {
		_, err := object.ParseExact([]byte(`{"n":[` + number + "\n]}"))
		assert.NoError(t, err, number)
	}
	for _, number := range []string{"9007199254740993", "-9007199254740993.0", "0.10000000000000000001", "1e-400", "1e-99999999999999999999"} {
		_, err := object.ParseExact([]byte(`{"n":` + number + "}"))
		assert.ErrorContains(t, err, "would be signed as", number)
	}
}

func TestBuildRefusesWhatEncodingWouldChange(t *testing.T) {
	for member, value := range map[string]any{
		"m":      "\xff",
		"m[1]":   []string{"a", "\xff"},
		"m.k":    map[string]any{"k": json.RawMessage(`1,"x":2`)},
		"m.k.a":  map[string]any{"k": json.RawMessage(`{"a":1,"a":2}`)},
		"m.deep": map[string]any{"deep": map[string]any{"\xff": 1}},
		"":       math.NaN(),
	} {
		_, err := object.Build(map[string]any{"m": value})
		trusttest.Refused(t, err, moltrust.ErrMalformed, member)
	}
}

func TestCaseVariantsAreRefused(t *testing.T) {
	// encoding/json folds the long s and the Kelvin sign too.
	for _, name := range []string{"KEYS", "keyſ", "\u212aeys"} {
		o, err := object.Parse([]byte(`{"` + name + `":1}`))
		require.NoError(t, err)
		assert.False(t, o.Has("keys"))
		trusttest.Refused(t, o.Err(), moltrust.ErrMalformed, name)
	}
}

func TestAStringDoesNotKeepItsDocumentAlive(t *testing.T) {
	data := []byte(`{"id":"a","ids":["b"],"padding":"` + strings.Repeat("c", 1_000_000) + `"}`)
	var kept []string
	for range 32 {
		o, err := object.Parse(data)
		require.NoError(t, err)
		kept = append(kept, o.String("id"), o.Strings("ids")[0])
	}
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	assert.Less(t, stats.HeapAlloc, uint64(16<<20))
	runtime.KeepAlive(kept)
}

// FuzzParse holds the reader against encoding/json.
func FuzzParse(f *testing.F) {
	f.Add([]byte(`{"a\"":"\\","b":[{"c":"]},"},[]],"":{},"d":1e3}`))
	f.Add([]byte(`{}`))
	f.Add([]byte(`[]`))
	f.Fuzz(func(t *testing.T, data []byte) {
		_, errExact := object.ParseExact(data)
		o, err := object.Parse(data)
		if err != nil {
			require.Error(t, errExact)
			return
		}
		var want map[string]json.RawMessage
		require.NoError(t, json.Unmarshal([]byte(o.Text()), &want))
		require.Len(t, o.Unread(), len(want))
		for name, value := range want {
			require.Equal(t, string(value), o.Raw(name))
			if value[0] == '[' {
				require.Equal(t, string(value), "["+strings.Join(o.Values(name), ",")+"]")
			}
			rest, err := moltrust.Canonicalize(o.Without(name))
			require.NoError(t, err)
			require.Equal(t, rest, o.Without(name))
		}
	})
}
