package moltprotocol

import (
	"encoding/binary"
	"time"
)

const (
	filterBlocks = 1 << 14 // of 64 bytes
	filterKeys   = 1 << 19

	// Concurrent requests read the clock at different times. A lag below this is not
	// taken for a step back, or busy guards would now and then refuse a fresh request.
	clockLag = time.Minute
)

// A summary stands for the entries that a guard has swept away. It may take a new key
// for one of them. It misses one only in the last clockLag of its life, and only if the
// key comes with a later expiry. A nonce is kept a whole Window longer than it is good.
type summary struct {
	recent, older filter
	unknown       int64 // the latest expiry among the entries that neither filter has
}

func (s *summary) add(e expiry) {
	if s.recent.keys == filterKeys {
		s.unknown = max(s.unknown, s.older.latest)
		s.older, s.recent = s.recent, filter{}
	}
	s.recent.add(e)
}

// mayHold reports whether an entry with e's key may have been swept away that would
// be live at now. That entry need not have had e's expiry: a nonce's depends on when it is seen.
func (s *summary) mayHold(e expiry, now time.Time) bool {
	at := min(e.until, now.Add(clockLag).Unix())
	return at <= s.unknown || s.recent.mayHold(e.key, at) || s.older.mayHold(e.key, at)
}

// A filter is a Bloom filter in which a key sets one bit in each word of one block.
type filter struct {
	blocks *[filterBlocks][8]uint64
	keys   int
	latest int64 // expiry
}

func (f *filter) add(e expiry) {
	if f.blocks == nil {
		f.blocks = new([filterBlocks][8]uint64)
	}
	block := f.blockOf(e.key)
	for i := range block {
		block[i] |= 1 << (e.key[i] % 64)
	}
	f.keys++
	f.latest = max(f.latest, e.until)
}

func (f *filter) mayHold(key digest, at int64) bool {
	if f.keys == 0 || at > f.latest {
		return false
	}
	for i, word := range f.blockOf(key) {
		if word&(1<<(key[i]%64)) == 0 {
			return false
		}
	}
	return true
}

func (f *filter) blockOf(key digest) *[8]uint64 {
	return &f.blocks[binary.BigEndian.Uint16(key[8:])%filterBlocks]
}
