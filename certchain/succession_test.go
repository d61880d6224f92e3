package certchain_test

import (
	"encoding/json"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
)

func succession(t testing.TB, carrier string, from, to moltprotocol.PrivateKey) certchain.Succession {
	s, err := certchain.IssueSuccession(certchain.Succession{Carrier: carrier, To: to.PublicKey(), IssuedAt: time.Unix(1_800_000_000, 0).UTC()}, from)
	require.NoError(t, err)
	return s
}

func TestSuccessions(t *testing.T) {
	const name = "carrier.example"
	a, b, c, thief := moltprotocol.GenerateKey(), moltprotocol.GenerateKey(), moltprotocol.GenerateKey(), moltprotocol.GenerateKey()
	ab, bc := succession(t, name, a, b), succession(t, name, b, c)
	redirected, borrowed, redated := bc, succession(t, name, thief, c), bc
	redirected.To, borrowed.From, redated.IssuedAt = thief.PublicKey(), b.PublicKey(), time.Unix(1, 0)

	type list = []certchain.Succession
	for title, row := range map[string]struct {
		list            list
		trusted, wanted moltprotocol.PrivateKey
		want            error
	}{
		"no change":            {nil, a, a, nil},
		"two steps":            {list{ab, bc}, a, c, nil},
		"from the middle":      {list{ab, bc}, b, c, nil},
		"from the end":         {list{ab, bc}, c, c, nil},
		"no proof":             {nil, a, b, certchain.ErrUntrusted},
		"no trust":             {nil, moltprotocol.PrivateKey{}, moltprotocol.PrivateKey{}, certchain.ErrUntrusted},
		"a gap":                {list{bc}, a, c, certchain.ErrUntrusted},
		"backwards":            {list{ab}, b, a, certchain.ErrUntrusted},
		"to a replaced key":    {list{ab, bc}, a, b, certchain.ErrUntrusted},
		"a stranger's chain":   {list{ab, succession(t, name, thief, c)}, a, c, certchain.ErrUntrusted},
		"a circle":             {list{ab, succession(t, name, b, a)}, a, a, certchain.ErrMalformed},
		"another carrier":      {list{succession(t, "other.example", a, b)}, a, b, certchain.ErrMismatch},
		"another successor":    {list{ab, redirected}, a, thief, certchain.ErrBadSignature},
		"another signer":       {list{ab, borrowed}, a, c, certchain.ErrBadSignature},
		"another date":         {list{ab, redated}, a, c, certchain.ErrBadSignature},
		"more than are honest": {slices.Repeat(list{ab}, 2000), a, b, certchain.ErrMalformed},
	} {
		assert.ErrorIs(t, certchain.VerifySuccessions(row.list, name, row.trusted.PublicKey(), row.wanted.PublicKey()), row.want, title)
	}
	_, err := certchain.IssueSuccession(certchain.Succession{Carrier: name, To: a.PublicKey(), IssuedAt: time.Now()}, a)
	assert.ErrorIs(t, err, certchain.ErrMalformed)
}

func FuzzSuccession(f *testing.F) {
	seed, err := json.Marshal(succession(f, "carrier.example", moltprotocol.GenerateKey(), moltprotocol.GenerateKey()))
	require.NoError(f, err)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		var read, again certchain.Succession
		if read.UnmarshalJSON(data) != nil {
			return
		}
		written, err := json.Marshal(read)
		require.NoError(t, err)
		require.NoError(t, json.Unmarshal(written, &again))
		assert.Equal(t, read, again)
	})
}
