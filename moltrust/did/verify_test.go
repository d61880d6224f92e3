package did_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/trusttest"
	"github.com/molt-go/molt/moltrust/proof"
)

// A rotatingSource counts its look-ups, and can be down.
type rotatingSource struct {
	did.Static
	asked int
	down  bool
}

func (s *rotatingSource) Resolve(ctx context.Context, id string) (*did.Document, error) {
	s.asked++
	if s.down {
		return nil, errors.New("down")
	}
	return s.Static.Resolve(ctx, id)
}

func TestANewKeyWorksAtOnceBehindWarmCaches(t *testing.T) {
	old := trusttest.Signer(t, "old")
	rotated, err := old.Document().Rotate(trusttest.Public("new"), trusttest.Start())
	require.NoError(t, err)
	renamed, replaced := trusttest.SignerAs(t, "new", old.DID()+"#keys-2"), trusttest.SignerAs(t, "new", old.DID())

	for name, verify := range map[string]func(did.Resolver, *did.Signer) error{
		"proof": func(r did.Resolver, s *did.Signer) error {
			data, err := proof.Sign(s, []byte(`{"a":1}`))
			require.NoError(t, err)
			_, err = proof.Verify(t.Context(), r, s.DID(), data)
			return err
		},
		"challenge": func(r did.Resolver, s *did.Signer) error {
			nonce := did.GenerateNonce()
			response, err := s.Respond(nonce)
			require.NoError(t, err)
			_, err = did.VerifyResponse(t.Context(), r, nonce, response)
			return err
		},
	} {
		for next, document := range map[*did.Signer]*did.Document{renamed: rotated, replaced: replaced.Document()} {
			source := did.NewStatic(old.Document())
			resolver := did.NewCache(did.Multi(did.KeyResolver{}, did.NewCache(source)))
			require.NoError(t, verify(resolver, old), name)
			source.Put(document)
			assert.NoError(t, verify(resolver, next), name)
			assert.ErrorIs(t, verify(resolver, old), moltrust.ErrBadSignature, name)
		}
	}
}

func TestBadSignaturesCostTheSourceOneLookUpASecond(t *testing.T) {
	signer, source, clock := trusttest.Signer(t, "a"), new(rotatingSource), new(trusttest.Clock)
	source.Put(signer.Document())
	cache := did.NewCache(source, did.WithClock(clock.Now))
	askInVain := func(r did.Resolver, times, wantAsked int) {
		t.Helper()
		for range times {
			_, err := did.ResolveKey(t.Context(), r, signer.DID()+"#keys-9", did.Assertion)
			require.ErrorIs(t, err, moltrust.ErrBadSignature)
		}
		require.Equal(t, wantAsked, source.asked)
	}
	askInVain(source, 1, 1)
	askInVain(cache, 1, 2)
	askInVain(cache, 50, 3)
	clock.Advance(time.Second)
	source.down = true
	askInVain(cache, 50, 4)
	_, err := did.ResolveKey(t.Context(), cache, signer.KeyID(), did.Assertion)
	assert.NoError(t, err, "a renewal that fails leaves the cached document")
}
