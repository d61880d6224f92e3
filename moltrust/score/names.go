package score

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"
	"slices"
	"strings"
)

// names numbers strings in the order of their arrival.
//
// With a million agents, a Go map spends more time waiting for memory than the
// parser spends on the whole line. This table can be warmed for many names at once,
// and holds no pointers.
type names struct {
	seed    maphash.Seed
	slots   []uint64 // 0, or a tag from the hash above an offset into entries; linear probing
	entries []byte   // for each name: its number (4 bytes), its length (2) and its text
	offsets []uint64 // by number
	warmed  byte     // keeps the loads of warm from being optimised away
}

const (
	entryHeader = 6
	offsetMask  = 1<<44 - 1
)

func (n *names) len() int { return len(n.offsets) }

func (n *names) text(offset uint64) []byte {
	entry := n.entries[offset:]
	return entry[entryHeader:][:binary.LittleEndian.Uint16(entry[4:])]
}

// probe returns the slot that holds name, or the empty one where it belongs, and the
// tag for that slot.
func (n *names) probe(name []byte) (slot *uint64, tag uint64) {
	hash := maphash.Bytes(n.seed, name)
	tag = hash&^offsetMask | 1<<63
	for ; ; hash++ {
		slot = &n.slots[hash&uint64(len(n.slots)-1)]
		if *slot == 0 || *slot&^offsetMask == tag && bytes.Equal(n.text(*slot&offsetMask), name) {
			return slot, tag
		}
	}
}

// intern returns the number of name, or none for the empty name.
func (n *names) intern(name []byte) uint32 {
	if len(name) == 0 {
		return none
	}
	if 2*n.len() >= len(n.slots) {
		n.grow()
	}
	slot, tag := n.probe(name)
	if *slot == 0 {
		offset := uint64(len(n.entries))
		n.entries = binary.LittleEndian.AppendUint32(n.entries, uint32(n.len()))
		n.entries = append(binary.LittleEndian.AppendUint16(n.entries, uint16(len(name))), name...)
		n.offsets, *slot = append(n.offsets, offset), tag|offset
	}
	return binary.LittleEndian.Uint32(n.entries[*slot&offsetMask:])
}

func (n *names) grow() {
	n.seed, n.slots = maphash.MakeSeed(), make([]uint64, max(16, 2*len(n.slots)))
	for _, offset := range n.offsets {
		slot, tag := n.probe(n.text(offset))
		*slot = tag | offset
	}
}

// warm draws into the cache what interning the agents of records will read. It changes
// no result. Its loops are short and their loads independent, so the misses overlap.
func (n *names) warm(records []record) {
	if n.len() == 0 {
		return
	}
	var buffer [2 * batchSize]uint64
	at := buffer[:0]
	for i := range records {
		at = append(at, maphash.Bytes(n.seed, records[i].agent), maphash.Bytes(n.seed, records[i].other))
	}
	for i, hash := range at {
		at[i] = n.slots[hash&uint64(len(n.slots)-1)] & offsetMask
	}
	last := uint64(len(n.entries) - 1)
	for _, offset := range at {
		n.warmed += n.entries[offset] + n.entries[min(offset+32, last)]
	}
}

// sorted renumbers the names that are in use alphabetically. All later work goes
// by these ranks, which is why the order of the evidence cannot matter.
func (n *names) sorted(inUse func(number int) bool) (list []string, rank []uint32) {
	var order []uint64
	for number, offset := range n.offsets {
		if inUse(number) {
			order = append(order, offset)
		}
	}
	slices.SortFunc(order, func(a, b uint64) int { return bytes.Compare(n.text(a), n.text(b)) })
	list, rank = make([]string, len(order)), make([]uint32, n.len())
	var block strings.Builder // small blocks, so that a DID which a caller keeps pins little
	for r, offset := range order {
		text := n.text(offset)
		if block.Cap()-block.Len() < len(text) {
			block.Reset()
			block.Grow(max(len(text), 1024))
		}
		block.Write(text)
		list[r] = block.String()[block.Len()-len(text):]
		rank[binary.LittleEndian.Uint32(n.entries[offset:])] = uint32(r)
	}
	return list, rank
}
