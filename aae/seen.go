package aae

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"hash/maphash"
	"slices"
	"sync"
)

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
	chains  map[uint64]*seenChain // by the hash of their credentials
	byText  map[uint64]*seenChain // by the hash of their encoding
	bytes   int
	bytesOf map[string]int // by the holder of the root
}

type seenChain struct {
	*chain
	credentials []json.RawMessage
	encoded     []string          // as in a gate's headers
	digest      [sha256.Size]byte // of encoded
	bytes       int
}

func (s *seenChain) holder() string { return s.links[0].validity().HolderBinding }

func newSeenChains() *seenChains {
	return &seenChains{seed: maphash.MakeSeed(), chains: map[uint64]*seenChain{}, byText: map[uint64]*seenChain{}, bytesOf: map[string]int{}}
}

func (s *seenChains) hash(credentials []json.RawMessage) uint64 {
	var h maphash.Hash
	h.SetSeed(s.seed)
	for _, data := range credentials {
		_, _ = h.Write(data) // it never fails
	}
	return h.Sum64()
}

func (s *seenChains) hashText(encoded []string) uint64 {
	var h maphash.Hash
	h.SetSeed(s.seed)
	for _, text := range encoded {
		_, _ = h.WriteString(text) // it never fails
	}
	return h.Sum64()
}

// decode is [decodeCredentials] and [credentialsDigest]. For a known chain it looks
// them up, since together they cost half as much as the proof's signature.
func (s *seenChains) decode(encoded []string) ([]json.RawMessage, [sha256.Size]byte, error) {
	hash := s.hashText(encoded)
	s.mu.RLock()
	seen := s.byText[hash]
	s.mu.RUnlock()
	if seen != nil && slices.Equal(seen.encoded, encoded) {
		return cloneCredentials(seen.credentials), seen.digest, nil
	}
	credentials, err := decodeCredentials(encoded)
	return credentials, credentialsDigest(encoded), err
}

func cloneCredentials(credentials []json.RawMessage) []json.RawMessage {
	clones := make([]json.RawMessage, len(credentials))
	for i, data := range credentials {
		clones[i] = bytes.Clone(data)
	}
	return clones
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
	encoded := encodeCredentials(credentials)
	seen := &seenChain{chain: c, credentials: cloneCredentials(credentials), encoded: encoded, digest: credentialsDigest(encoded)}
	for i, data := range credentials {
		seen.bytes += 6*len(data) + c.links[i].Envelope.compiledBytes()
	}
	hash, textHash := s.hash(credentials), s.hashText(encoded)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.remove(hash)
	s.chains[hash], s.byText[textHash] = seen, seen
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
	delete(s.byText, s.hashText(seen.encoded))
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
