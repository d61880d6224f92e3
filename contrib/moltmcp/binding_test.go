package moltmcp

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// Clients in other languages sign these bytes.
func TestTheSignedBody(t *testing.T) {
	binding, err := bind("urn:hotel", "book", []byte(`{"room": "a\u003cb", "price": 10.50}`))
	require.NoError(t, err)
	assert.Equal(t, `{"arguments":{"price":10.5,"room":"a<b"},"name":"book"}`, string(binding.Body))
}

// The signed body must hold the very arguments that a tool will read.
func FuzzBind(f *testing.F) {
	for _, seed := range []string{`{"a":[1,2.50,{"b":null}]}`, `{"a":1,"A":2}`, `{"n":9007199254740993}`, `{ "a" : [ -1e-7 ] }`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, arguments []byte) {
		binding, err := bind("urn:hotel", "book", arguments)
		var sent map[string]any
		if err != nil || json.Unmarshal(arguments, &sent) != nil || sent == nil {
			return
		}
		var signed struct{ Arguments map[string]any }
		require.NoError(t, json.Unmarshal(binding.Body, &signed))
		assert.Equal(t, sent, signed.Arguments)
	})
}
