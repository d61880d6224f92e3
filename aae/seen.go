package aae

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"hash/maphash"
	"slices"
	"sync"
	"time"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust/did"
)

// A seal is what has to stay true for a link's signature to count.
type seal struct {
	keyID string
	key   ed25519.PublicKey
	// The link was in date at from, and is before until.
	from, until time.Time
}

// newSeal reads the proof of a credential that has just verified under doc. If
// that fails the seal has no key, and never holds.
func newSeal(credential []byte, doc *did.Document, now, expires time.Time) seal {
	var signed struct {
		Proof struct {
			KeyID   string    `json:"verificationMethod"`
			Expires time.Time `json:"expires"`
		} `json:"proof"`
	}
	if strictjson.Unmarshal(credential, &signed) != nil {
		return seal{}
	}
	key, _ := doc.Key(signed.Proof.KeyID, did.Assertion)
	s := seal{keyID: signed.Proof.KeyID, key: slices.Clone(key), from: now.Round(0), until: expires}
	if end := signed.Proof.Expires; !end.IsZero() && end.Before(expires) {
		s.until = end
	}
	return s
}

// stillSealed reports whether verifying c's signatures again would succeed: every
// link is in date, and every issuer's document still holds the key that signed.
func (v *Verifier) stillSealed(ctx context.Context, c *chain) (bool, error) {
	now := v.config.Clock()
	for i := range c.seals {
		s := &c.seals[i]
		if s.key == nil || now.Before(s.from) || !now.Before(s.until) {
			return false, nil
		}
		doc, err := did.Resolve(ctx, v.config.Resolver, c.links[i].validity().Issuer)
		if err != nil {
			return false, classify(atLink(i, err))
		}
		if key, _ := doc.Key(s.keyID, did.Assertion); !bytes.Equal(key, s.key) {
			return false, nil
		}
	}
	return true, nil
}

const (
	maxSeenBytes = 64 << 20
	// evictionSample is how many chains are compared to find one to drop.
	evictionSample = 8
)

// seenChains remembers, by their exact bytes, the chains whose signatures and
// attenuation have passed. It saves work and decides nothing, so it may forget.
type seenChains struct {
	seed maphash.Seed

	mu      sync.RWMutex
	chains  map[uint64]*seenChain
	bytes   int
	bytesOf map[string]int // by the holder of the root
}

type seenChain struct {
	*chain
	credentials []json.RawMessage
	bytes       int
}

func (s *seenChain) holder() string { return s.links[0].validity().HolderBinding }

func newSeenChains() *seenChains {
	return &seenChains{seed: maphash.MakeSeed(), chains: map[uint64]*seenChain{}, bytesOf: map[string]int{}}
}

func (s *seenChains) hash(credentials []json.RawMessage) uint64 {
	var h maphash.Hash
	h.SetSeed(s.seed)
	for _, data := range credentials {
		_, _ = h.Write(data) // it never fails
	}
	return h.Sum64()
}

// find returns the chain of these very credentials, or nil.
func (s *seenChains) find(credentials []json.RawMessage) *chain {
	hash := s.hash(credentials)
	s.mu.RLock()
	seen := s.chains[hash]
	s.mu.RUnlock()
	if seen == nil || !slices.EqualFunc(seen.credentials, credentials, func(a, b json.RawMessage) bool { return bytes.Equal(a, b) }) {
		return nil
	}
	return seen.chain
}

// add keeps c, which nothing changes from now on.
func (s *seenChains) add(credentials []json.RawMessage, c *chain) {
	seen := &seenChain{chain: c}
	for i, data := range credentials {
		seen.credentials = append(seen.credentials, bytes.Clone(data))
		seen.bytes += 4*len(data) + c.links[i].Envelope.compiledBytes()
	}
	hash := s.hash(credentials)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.remove(hash)
	s.chains[hash] = seen
	s.bytes += seen.bytes
	s.bytesOf[seen.holder()] += seen.bytes
	for s.bytes > maxSeenBytes {
		s.remove(s.victim())
	}
}

// victim picks from a few chains one whose root's holder takes up the most, so
// that an agent with many chains pushes out its own.
func (s *seenChains) victim() (victim uint64) {
	most, sampled := 0, 0
	for hash, seen := range s.chains {
		if n := s.bytesOf[seen.holder()]; n > most {
			victim, most = hash, n
		}
		sampled++
		if sampled == evictionSample {
			break
		}
	}
	return victim
}

func (s *seenChains) remove(hash uint64) {
	seen := s.chains[hash]
	if seen == nil {
		return
	}
	delete(s.chains, hash)
	s.bytes -= seen.bytes
	s.bytesOf[seen.holder()] -= seen.bytes
	if s.bytesOf[seen.holder()] == 0 {
		delete(s.bytesOf, seen.holder())
	}
}

// compiledBytes estimates, on the high side, what an envelope holds beyond its text.
func (e *Envelope) compiledBytes() int {
	n := 8 << 10 // the schedule, the denials and the tariff
	for _, p := range slices.Concat(e.actions.Allow, e.actions.Deny, e.resources, e.tools) {
		n += 640 + 16*len(p.Text)
	}
	return n
}
