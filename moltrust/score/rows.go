package score

import "iter"

// rows is a list of lists in two allocations.
type rows[T any] struct {
	start []uint32 // one more than there are rows
	items []T
}

func newRows[T any](count, capacity int) rows[T] {
	return rows[T]{start: make([]uint32, 1, count+1), items: make([]T, 0, capacity)}
}

// endRow closes a row of the items appended since the last one.
func (r *rows[T]) endRow() { r.start = append(r.start, uint32(len(r.items))) }

func (r *rows[T]) count() uint32    { return uint32(max(0, len(r.start)-1)) }
func (r *rows[T]) row(i uint32) []T { return r.items[r.start[i]:r.start[i+1]] }

// groupRows sorts items into count rows by their keys, keeping their order within
// a row. It ranges over items twice.
func groupRows[T any](count int, items iter.Seq2[uint32, T]) rows[T] {
	start := make([]uint32, count+2)
	for key := range items {
		start[key+2]++
	}
	for i := 2; i < len(start); i++ {
		start[i] += start[i-1]
	}
	out := make([]T, start[count+1])
	for key, item := range items {
		out[start[key+1]] = item
		start[key+1]++
	}
	return rows[T]{start: start[:count+1], items: out}
}
