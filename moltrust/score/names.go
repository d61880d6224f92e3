package score

import (
	"slices"
	"strings"
)

// names numbers strings in the order of their arrival.
type names struct {
	number map[string]uint32
	list   []string
}

// intern returns the number of name, or none for the empty name.
func (n *names) intern(name []byte) uint32 {
	if len(name) == 0 {
		return none
	}
	if i, ok := n.number[string(name)]; ok {
		return i
	}
	if n.number == nil {
		n.number = map[string]uint32{}
	}
	i, s := uint32(len(n.list)), string(name)
	n.number[s] = i
	n.list = append(n.list, s)
	return i
}

// sorted renumbers the names that are in use alphabetically. All later work goes
// by these ranks, which is why the order of the evidence cannot matter.
func (n *names) sorted(inUse func(uint32) bool) (list []string, rank []uint32) {
	order := make([]uint32, 0, len(n.list))
	for i := range uint32(len(n.list)) {
		if inUse(i) {
			order = append(order, i)
		}
	}
	slices.SortFunc(order, func(a, b uint32) int { return strings.Compare(n.list[a], n.list[b]) })
	list, rank = make([]string, len(order)), make([]uint32, len(n.list))
	for r, i := range order {
		list[r], rank[i] = n.list[i], uint32(r)
	}
	return list, rank
}
