// Package trusttest holds what the module's tests share.
package trusttest

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/multibase"
)

// Start is the time at which every test begins.
func Start() time.Time { return time.Date(2026, 3, 22, 12, 0, 0, 0, time.UTC) }

// Clock is a clock that moves only when told to. It begins at Start.
type Clock struct{ offset atomic.Int64 }

// Now returns the clock's time.
func (c *Clock) Now() time.Time { return Start().Add(time.Duration(c.offset.Load())) }

// Advance moves the clock.
func (c *Clock) Advance(d time.Duration) { c.offset.Add(int64(d)) }

// Key returns the throwaway key of a name.
func Key(name string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(name))
	return ed25519.NewKeyFromSeed(seed[:])
}

// Public returns the public half of Key.
func Public(name string) ed25519.PublicKey { return Key(name).Public().(ed25519.PublicKey) }

// Signer returns a name's signer with its derived DID.
func Signer(t testing.TB, name string) *did.Signer { return SignerAs(t, name, "") }

// SignerAs returns a signer with a name's key and any id.
func SignerAs(t testing.TB, name, id string) *did.Signer {
	t.Helper()
	signer, err := did.NewSigner(Key(name), id)
	require.NoError(t, err)
	return signer
}

// ReadPublic reads a file of other people's test data.
func ReadPublic(t testing.TB, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(testenv.Data(t, "public/"+name))
	require.NoError(t, err)
	return data
}

// DecodePublic decodes such a file.
func DecodePublic(t testing.TB, name string, v any) {
	t.Helper()
	require.NoError(t, json.Unmarshal(ReadPublic(t, name), v))
}

// Remove is the value with which Edit removes a member.
type Remove struct{}

// Edit returns a JSON object with the member at a dotted path set to value.
func Edit(t testing.TB, data []byte, path string, value any) []byte {
	t.Helper()
	var members map[string]json.RawMessage
	require.NoError(t, json.Unmarshal(data, &members))
	name, rest, nested := strings.Cut(path, ".")
	if nested {
		members[name] = Edit(t, members[name], rest, value)
	} else if _, remove := value.(Remove); remove {
		delete(members, name)
	} else {
		members[name] = Marshal(t, value)
	}
	return Marshal(t, members)
}

// Expiring returns a name's eddsa-jcs-2022 credential signed again, with a proof
// that has an end of its own. This module reads such proofs, but issues none.
func Expiring(t testing.TB, name string, data []byte, expires time.Time) []byte {
	t.Helper()
	data = Edit(t, Edit(t, data, "proof.expires", expires), "proof.proofValue", Remove{})
	var members map[string]json.RawMessage
	require.NoError(t, json.Unmarshal(data, &members))
	var message []byte
	for _, part := range [][]byte{members["proof"], Edit(t, data, "proof", Remove{})} {
		canonical, err := moltrust.Canonicalize(part)
		require.NoError(t, err)
		sum := sha256.Sum256(canonical)
		message = append(message, sum[:]...)
	}
	return Edit(t, data, "proof.proofValue", multibase.Encode(ed25519.Sign(Key(name), message)))
}

// Marshal is json.Marshal that must succeed.
func Marshal(t testing.TB, v any) []byte {
	t.Helper()
	data, err := json.Marshal(v)
	require.NoError(t, err)
	return data
}

// Kinds returns the sentinels that err matches.
func Kinds(err error) (kinds []error) {
	for _, kind := range []error{
		moltrust.ErrMalformed, moltrust.ErrBadSignature, moltrust.ErrExpired, moltrust.ErrNotYetValid, moltrust.ErrRevoked,
		moltrust.ErrUnreachable, moltrust.ErrUnresolvable, moltrust.ErrNotAuthorized, moltrust.ErrDuplicate,
	} {
		if errors.Is(err, kind) {
			kinds = append(kinds, kind)
		}
	}
	return kinds
}

// Refused requires that err is of exactly one kind, and about member.
func Refused(t testing.TB, err, kind error, member string) {
	t.Helper()
	require.Equal(t, []error{kind}, Kinds(err), "%v", err)
	var e *moltrust.Error
	require.ErrorAs(t, err, &e)
	require.Equal(t, member, e.Member, "%v", err)
}
