package aae

import (
	"cmp"
	"container/heap"
	"context"
	"fmt"
	"math/big"
	"sync"
	"time"

	"github.com/molt-go/molt/aae/internal/statekey"
)

// MemoryState is the [Ledger] of a single process. It is lost on restart, and
// every budget then starts afresh. When full it refuses new entries, and never
// forgets a live one. The zero value is ready, and it is safe for concurrent use.
//
// Nobody can fill it for the others. An owner gets a new entry only while its own
// entries and those of each owner above it are fewer than the free ones. So an
// agent holds half of the state at most, and a sub-agent a third.
type MemoryState struct {
	// MaxEntries bounds the live places, totals and reservations. Zero means 1,000,000.
	MaxEntries int

	mu     sync.Mutex
	counts map[string]int  // the entries under each key
	held   map[string]int  // the entries of each owner
	named  map[seat]*entry // the entries that have a member
	queue  expiryQueue
}

type seat struct{ key, member string }

// No claim has these members, since they are not hex digits.
const (
	totalMember       = "total"
	reservationMember = "reservation"
)

// An entry is a place, a budget's total or a reservation.
type entry struct {
	seat
	owner   string
	expires time.Time
	index   int // in the queue, or gone

	// amount is what a total has reached, or what is reserved. It is replaced and
	// never changed, since callers hold on to it.
	amount *big.Rat
	// charged holds the totals and places that a reservation can give back.
	charged []*entry
}

const gone = -1

// Count implements [State].
func (m *MemoryState) Count(ctx context.Context, now time.Time, claims []Claim) ([]int, error) {
	before, err := m.Charge(ctx, now, Bill{Claims: claims, DryRun: true})
	return before.Counts, err
}

// Take implements [State].
func (m *MemoryState) Take(ctx context.Context, now time.Time, claims []Claim) ([]int, error) {
	before, err := m.Charge(ctx, now, Bill{Claims: claims})
	return before.Counts, err
}

// Charge implements [Ledger].
func (m *MemoryState) Charge(_ context.Context, now time.Time, bill Bill) (Balance, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.expire(now)
	before, added := m.balance(&bill)
	if bill.DryRun || !bill.Fits(before) {
		return before, nil
	}
	if err := m.checkRoom(&bill, added); err != nil {
		return Balance{}, err
	}
	m.record(&bill)
	return before, nil
}

// Settle implements [Ledger].
func (m *MemoryState) Settle(_ context.Context, now time.Time, reservation string, amount *big.Rat) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.expire(now)
	r := m.named[seat{reservation, reservationMember}]
	if r == nil {
		return ErrNoReservation
	}
	refund := new(big.Rat).Sub(r.amount, cmp.Or(amount, r.amount))
	if refund.Sign() < 0 {
		return ErrAboveReservation
	}
	for _, e := range r.charged {
		if e.member == totalMember {
			e.amount = new(big.Rat).Sub(e.amount, refund)
		}
	}
	m.remove(r)
	return nil
}

// Release implements [Ledger].
func (m *MemoryState) Release(_ context.Context, now time.Time, reservation string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.expire(now)
	r := m.named[seat{reservation, reservationMember}]
	if r == nil {
		return ErrNoReservation
	}
	for _, e := range r.charged {
		if e.member == totalMember {
			e.amount = new(big.Rat).Sub(e.amount, r.amount)
		} else if e.index != gone {
			m.remove(e)
		}
	}
	m.remove(r)
	return nil
}

func (m *MemoryState) expire(now time.Time) {
	for len(m.queue) > 0 && !m.queue[0].expires.After(now) {
		m.remove(m.queue[0])
	}
}

// balance also returns how many entries the bill would add.
func (m *MemoryState) balance(bill *Bill) (before Balance, added int) {
	before.Counts = make([]int, len(bill.Claims))
	for i, c := range bill.Claims {
		before.Counts[i] = m.counts[c.Key]
		if m.named[seat{c.Key, c.Member}] != nil {
			before.Counts[i]--
		} else {
			added++
		}
	}
	for _, b := range bill.Budgets {
		spent := new(big.Rat)
		if total := m.named[seat{b.Key, totalMember}]; total != nil {
			spent.Set(total.amount)
		} else {
			added++
		}
		before.Spent = append(before.Spent, spent)
	}
	if bill.Reservation != "" {
		added++
	}
	return before, added
}

func (m *MemoryState) checkRoom(bill *Bill, added int) error {
	if added == 0 {
		return nil
	}
	free := cmp.Or(m.MaxEntries, 1_000_000) - len(m.queue) - added
	if free < 0 {
		return ErrStateFull
	}
	held := m.heldBy(bill.Owner)
	for _, c := range bill.Claims {
		held = max(held, m.heldBy(c.Owner))
	}
	if held > free {
		return fmt.Errorf("%w for this agent, which has used up its share", ErrStateFull)
	}
	return nil
}

func (m *MemoryState) heldBy(owner string) (sum int) {
	for level := range statekey.Levels(owner) {
		sum += m.held[level]
	}
	return sum
}

func (m *MemoryState) record(bill *Bill) {
	var charged []*entry
	for _, c := range bill.Claims {
		place := m.ensure(seat{c.Key, c.Member}, c.Owner, c.Expires)
		if c.Member == "" {
			charged = append(charged, place)
		}
	}
	for _, b := range bill.Budgets {
		total := m.ensure(seat{b.Key, totalMember}, bill.Owner, b.Expires)
		total.amount = new(big.Rat).Add(cmp.Or(total.amount, new(big.Rat)), bill.Amount)
		charged = append(charged, total)
	}
	if bill.Reservation != "" {
		r := m.ensure(seat{bill.Reservation, reservationMember}, bill.Owner, bill.ReservedUntil)
		r.amount, r.charged = new(big.Rat).Set(bill.Amount), charged
	}
}

// ensure returns a member's entry with the later of its expiry times, or a new one.
func (m *MemoryState) ensure(s seat, owner string, expires time.Time) *entry {
	if e := m.named[s]; e != nil {
		if expires.After(e.expires) {
			e.expires = expires
			heap.Fix(&m.queue, e.index)
		}
		return e
	}
	if m.counts == nil {
		m.counts, m.held, m.named = map[string]int{}, map[string]int{}, map[seat]*entry{}
	}
	e := &entry{seat: s, owner: owner, expires: expires}
	heap.Push(&m.queue, e)
	m.tally(e, 1)
	if s.member != "" {
		m.named[s] = e
	}
	return e
}

func (m *MemoryState) remove(e *entry) {
	heap.Remove(&m.queue, e.index)
	m.tally(e, -1)
	delete(m.named, e.seat)
}

func (m *MemoryState) tally(e *entry, change int) {
	add := func(counts map[string]int, key string) {
		if n := counts[key] + change; n == 0 {
			delete(counts, key)
		} else {
			counts[key] = n
		}
	}
	add(m.counts, e.key)
	for level := range statekey.Levels(e.owner) {
		add(m.held, level)
	}
}

// expiryQueue is a heap with the entry that expires first on top.
type expiryQueue []*entry

func (q expiryQueue) Len() int           { return len(q) }
func (q expiryQueue) Less(i, j int) bool { return q[i].expires.Before(q[j].expires) }

func (q expiryQueue) Swap(i, j int) {
	q[i], q[j] = q[j], q[i]
	q[i].index, q[j].index = i, j
}

func (q *expiryQueue) Push(x any) {
	e := x.(*entry)
	e.index = len(*q)
	*q = append(*q, e)
}

func (q *expiryQueue) Pop() any {
	last := len(*q) - 1
	e := (*q)[last]
	e.index, (*q)[last] = gone, nil
	*q = (*q)[:last]
	return e
}
