package revocation_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/internal/trusttest"
	"github.com/molt-go/molt/moltrust/revocation"
)

func Example() {
	var list revocation.List
	ref := revocation.Ref{ID: "550e8400-e29b-41d4-a716-446655440000", Issuer: "did:web:principal.example"}
	status, _ := revocation.Check(context.Background(), &list, ref)
	fmt.Println(status.State)

	list.Revoke(ref.ID, revocation.Superseded, time.Time{})
	_, err := revocation.Check(context.Background(), &list, ref)
	fmt.Println(errors.Is(err, moltrust.ErrRevoked), err)
	// Output:
	// good
	// true revoked: 550e8400-e29b-41d4-a716-446655440000, for "superseded"
}

func answering(state revocation.State, err error) revocation.Source {
	return revocation.SourceFunc(func(context.Context, revocation.Ref) (revocation.Status, error) {
		return revocation.Status{State: state}, err
	})
}

// stateOf checks that Check gives an error of the right kind with each state.
func stateOf(t *testing.T, source revocation.Source, ref revocation.Ref) revocation.State {
	t.Helper()
	status, err := revocation.Check(t.Context(), source, ref)
	switch status.State {
	case revocation.Unreachable:
		trusttest.Refused(t, err, moltrust.ErrUnreachable, "")
	case revocation.Revoked:
		trusttest.Refused(t, err, moltrust.ErrRevoked, "")
	default:
		require.NoError(t, err)
	}
	return status.State
}

func TestCheckFailsClosed(t *testing.T) {
	for i, source := range []revocation.Source{
		nil, revocation.SourceFunc(nil), revocation.All(), revocation.All(nil), (*revocation.List)(nil), new(revocation.Client), new(revocation.Tolerant),
		answering(0, nil), answering(-1, nil), answering(99, nil), answering(revocation.Good, errors.New("but")),
		answering(0, &moltrust.Error{Kind: moltrust.ErrBadSignature}),
	} {
		assert.Equal(t, revocation.Unreachable, stateOf(t, source, revocation.Ref{ID: "a"}), i)
	}
	assert.Equal(t, "state 99", revocation.State(99).String())
}

func TestAll(t *testing.T) {
	good, revoked, down := answering(revocation.Good, nil), answering(revocation.Revoked, nil), answering(0, moltrust.ErrUnreachable)
	for want, sources := range map[revocation.State][]revocation.Source{
		revocation.Good:        {revocation.SkipChecks(), good},
		revocation.Unchecked:   {revocation.SkipChecks()},
		revocation.Revoked:     {good, down, revoked},
		revocation.Unreachable: {good, down, good},
		revocation.Tolerated:   {answering(revocation.Tolerated, nil), good},
	} {
		assert.Equal(t, want, stateOf(t, revocation.All(sources...), revocation.Ref{ID: "a"}))
	}
	forged := errors.New("forged")
	_, err := revocation.All(down, answering(0, forged), down).Status(t.Context(), revocation.Ref{})
	assert.Equal(t, forged, err, "an outage hides nothing worse")
}

func loadList(t *testing.T, content []byte) (*revocation.List, error) {
	path := filepath.Join(t.TempDir(), "revoked.txt")
	require.NoError(t, os.WriteFile(path, content, 0o600))
	return revocation.LoadList(path)
}

func TestLoadList(t *testing.T) {
	const text = "URN:UUID:ABC-1 key_compromise\r\n# a note\r\n\r\n\tdid:a:B \rlast"
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(text)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for _, content := range [][]byte{[]byte(text), []byte("\ufeff" + text), wide} {
		list, err := loadList(t, content)
		require.NoError(t, err)
		for ref, want := range map[revocation.Ref]revocation.State{
			{ID: "abc-1"}: revocation.Revoked, {ID: "last"}: revocation.Revoked, {ID: "x", Issuer: "did:a:B"}: revocation.Revoked,
			{ID: "x", Issuer: "did:a:b"}: revocation.Good, {}: revocation.Good,
		} {
			assert.Equal(t, want, stateOf(t, list, ref), ref)
		}
	}
	for _, line := range []string{`"abc"`, "a,b", "a b", "did:a:b#keys-1", "\ufeffabc", "a\u200b"} {
		_, err := loadList(t, []byte("fine\n"+line))
		assert.ErrorContains(t, err, "line 2", line)
	}
	_, err := loadList(t, []byte("\r\n"))
	assert.ErrorContains(t, err, "blank")
	_, err = loadList(t, []byte("# none yet"))
	assert.NoError(t, err)
	_, err = revocation.LoadList(filepath.Join(t.TempDir(), "absent"))
	assert.ErrorIs(t, err, os.ErrNotExist)
}

func TestAListKnowsAnIDInAnySpelling(t *testing.T) {
	const id = "3b0e7c1a-8f43-4d2e-9a67-3c1d2e4f5a60"
	for _, spellings := range [][]string{
		{
			id, "urn:uuid:" + id, "URN:UUID:3B0E7C1A-8F43-4D2E-9A67-3C1D2E4F5A60", "3b0e7c1a8f434d2e9a673c1d2e4f5a60", "{" + id + "}", "<" + id + ">",
			"uuid:" + id, "urn%3Auuid%3A" + id, " " + id + "\n", id + ".", "https://registry.example/revocation/" + id + "?issuer=did:a:b",
		},
		{"did:moltrust:8fe662a35440ac08", "DID:MOLTRUST:8FE662A35440AC08", "did:moltrust:8fe662a35440ac08#keys-1", "did%3Amoltrust%3A8fe662a35440ac08"},
		{"did:web:hotel.example%3A8443:Desk", "did:web:Hotel.Example%3a8443:Desk"},
	} {
		for _, listed := range spellings {
			list := new(revocation.List)
			list.Revoke(listed, "", time.Time{})
			for _, asked := range spellings {
				assert.Equal(t, revocation.Revoked, stateOf(t, list, revocation.Ref{ID: asked}), "%q on a list of %q", asked, listed)
			}
			for _, other := range []string{"a" + id, id[:35] + "1", "did:moltrust:8fe662a35440ac09", "did:web:hotel.example%3A8443:desk"} {
				assert.Equal(t, revocation.Good, stateOf(t, list, revocation.Ref{ID: other}), "%q on a list of %q", other, listed)
			}
		}
	}
	list, err := loadList(t, []byte(id))
	require.NoError(t, err)
	assert.Equal(t, revocation.Revoked, stateOf(t, list, at("https://registry.example/revocation/"+id)), "the endpoint's own id counts")
}

func TestResponse(t *testing.T) {
	for text, r := range map[string]revocation.Response{
		`{"credentialId":"a","revoked":false,"revokedAt":null,"reason":null,"checkedAt":"2026-03-22T12:00:00Z"}`: {
			CredentialID: "a", CheckedAt: trusttest.Start(),
		},
		`{"credentialId":"a","revoked":true,"revokedAt":"2026-03-22T12:00:00Z","reason":"key_compromise","checkedAt":"2026-03-22T12:00:00Z"}`: {
			CredentialID: "a", Revoked: true, RevokedAt: trusttest.Start(), Reason: revocation.KeyCompromise, CheckedAt: trusttest.Start(),
		},
	} {
		assert.JSONEq(t, text, string(trusttest.Marshal(t, r)))
		var got revocation.Response
		require.NoError(t, json.Unmarshal([]byte(text), &got))
		assert.Equal(t, r, got)
	}
}

// FuzzResponse checks that "not revoked" is never read from a body that does not say so.
func FuzzResponse(f *testing.F) {
	f.Add([]byte(`{"credentialId":"a","revoked":false,"reason":null}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		var r revocation.Response
		if r.UnmarshalJSON(data) == nil {
			var plain struct{ Revoked *bool }
			require.NoError(t, json.Unmarshal(data, &plain))
			require.Equal(t, &r.Revoked, plain.Revoked)
		}
	})
}
