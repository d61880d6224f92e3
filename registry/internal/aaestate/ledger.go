// Package aaestate is an [aae.Ledger] in SQL. Begin with [Open].
//
// A transaction locks the names of its counters in sorted order, reads them, and
// writes only if the whole bill fits. That makes a bill atomic across replicas.
package aaestate

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/internal/sqldb"
)

const schemaV1 = `
CREATE TABLE aae_places (
	counter {text} NOT NULL, member {text} NOT NULL, expires_at BIGINT NOT NULL,
	PRIMARY KEY (counter, member)) {compact};
CREATE INDEX aae_places_expiry ON aae_places (expires_at)`

// A total is an exact fraction in text, since SQLite has no decimal type.
const schemaBudgets = `
CREATE TABLE aae_totals (counter {text} PRIMARY KEY, spent {text} NOT NULL, expires_at BIGINT NOT NULL) {compact};
CREATE INDEX aae_totals_expiry ON aae_totals (expires_at);
CREATE TABLE aae_reservations (id {text} PRIMARY KEY, receipt {text} NOT NULL, expires_at BIGINT NOT NULL);
CREATE INDEX aae_reservations_expiry ON aae_reservations (expires_at);
CREATE TABLE aae_shares (
	owner {text} NOT NULL, expires_at BIGINT NOT NULL, entries BIGINT NOT NULL,
	PRIMARY KEY (owner, expires_at)) {compact};
CREATE INDEX aae_shares_expiry ON aae_shares (expires_at)`

// grace keeps an expired row a little longer, for replicas whose clocks are behind.
const grace = 10 * time.Minute

// A Ledger is safe for concurrent use, also by several processes.
type Ledger struct {
	db    *sqldb.DB
	share int
}

var _ aae.Ledger = (*Ledger)(nil)

// Open makes or migrates the tables. share bounds the live entries of one owner.
func Open(ctx context.Context, pool *sql.DB, share int) (*Ledger, error) {
	db, err := sqldb.Open(ctx, pool)
	if err != nil {
		return nil, err
	}
	if err := db.Migrate(ctx, "aae", schemaV1, schemaBudgets); err != nil {
		return nil, err
	}
	return &Ledger{db, share}, nil
}

// Count implements [aae.State].
func (l *Ledger) Count(ctx context.Context, now time.Time, claims []aae.Claim) ([]int, error) {
	before, err := l.Charge(ctx, now, aae.Bill{Claims: claims, DryRun: true})
	return before.Counts, err
}

// Take implements [aae.State].
func (l *Ledger) Take(ctx context.Context, now time.Time, claims []aae.Claim) ([]int, error) {
	before, err := l.Charge(ctx, now, aae.Bill{Claims: claims})
	return before.Counts, err
}

// Charge implements [aae.Ledger].
func (l *Ledger) Charge(ctx context.Context, now time.Time, bill aae.Bill) (aae.Balance, error) {
	var keys []string
	for _, c := range bill.Claims {
		keys = append(keys, c.Key)
	}
	for _, b := range bill.Budgets {
		keys = append(keys, b.Key)
	}
	if bill.DryRun || len(keys) == 0 && bill.Reservation == "" {
		before, err := readBalance(ctx, l.db, now, &bill)
		return before.Balance, err
	}
	var before balance
	err := l.db.Tx(ctx, func(tx *sqldb.Tx) (err error) {
		if err := lock(ctx, tx, keys); err != nil {
			return err
		}
		before, err = readBalance(ctx, tx, now, &bill)
		if err != nil || !bill.Fits(before.Balance) {
			return err
		}
		return l.record(ctx, tx, now, &bill, before)
	})
	if err != nil {
		return aae.Balance{}, err
	}
	return before.Balance, nil
}

func lock(ctx context.Context, tx *sqldb.Tx, keys []string) error {
	for _, key := range slices.Sorted(slices.Values(keys)) {
		if err := tx.Lock(ctx, "aae:"+key); err != nil {
			return err
		}
	}
	return nil
}

// A balance also says which claims and budgets have their row already.
type balance struct {
	aae.Balance
	seated, opened []bool
}

func readBalance(ctx context.Context, q sqldb.Querier, now time.Time, bill *aae.Bill) (balance, error) {
	var b balance
	for _, c := range bill.Claims {
		var all, own int
		err := q.QueryRow(ctx, `SELECT COUNT(*), COUNT(CASE WHEN member = ? THEN 1 END) FROM aae_places WHERE counter = ? AND expires_at > ?`,
			c.Member, c.Key, now.UnixMicro()).Scan(&all, &own)
		if err != nil {
			return balance{}, err
		}
		b.Counts, b.seated = append(b.Counts, all-own), append(b.seated, own > 0)
	}
	for _, budget := range bill.Budgets {
		spent, found, err := readTotal(ctx, q, budget.Key)
		if err != nil {
			return balance{}, err
		}
		b.Spent, b.opened = append(b.Spent, spent), append(b.opened, found)
	}
	return b, nil
}

func readTotal(ctx context.Context, q sqldb.Querier, key string) (spent *big.Rat, found bool, err error) {
	var text string
	err = q.QueryRow(ctx, `SELECT spent FROM aae_totals WHERE counter = ?`, key).Scan(&text)
	if errors.Is(err, sql.ErrNoRows) {
		return new(big.Rat), false, nil
	} else if err != nil {
		return nil, false, err
	}
	spent, ok := new(big.Rat).SetString(text)
	if !ok {
		return nil, false, fmt.Errorf("the total of budget %s is damaged", key)
	}
	return spent, true, nil
}

// record writes a bill that fits. If it is more than its owners' shares hold, the
// error undoes the transaction.
func (l *Ledger) record(ctx context.Context, tx *sqldb.Tx, now time.Time, bill *aae.Bill, before balance) error {
	var added []slot
	r := receipt{Amount: bill.Amount}
	for i, c := range bill.Claims {
		p := place{c.Key, c.Member, newSlot(c.Owner, now, c.Expires)}
		if c.Member == "" {
			p.Member = rand.Text()
			r.Places = append(r.Places, p)
		}
		if !before.seated[i] {
			added = append(added, p.Slot)
		}
		if _, err := tx.Exec(ctx, `INSERT INTO aae_places (counter, member, expires_at) VALUES (?, ?, ?)
			ON CONFLICT (counter, member) DO UPDATE SET expires_at = excluded.expires_at WHERE aae_places.expires_at < excluded.expires_at`,
			p.Key, p.Member, micros(c.Expires)); err != nil {
			return err
		}
	}
	for i, b := range bill.Budgets {
		r.Totals = append(r.Totals, b.Key)
		if !before.opened[i] {
			added = append(added, newSlot(bill.Owner, now, b.Expires))
		}
		if _, err := tx.Exec(ctx, `INSERT INTO aae_totals (counter, spent, expires_at) VALUES (?, ?, ?)
			ON CONFLICT (counter) DO UPDATE SET spent = excluded.spent`,
			b.Key, new(big.Rat).Add(before.Spent[i], bill.Amount).RatString(), micros(b.Expires)); err != nil {
			return err
		}
	}
	if bill.Reservation != "" {
		r.Slot = newSlot(bill.Owner, now, bill.ReservedUntil)
		added = append(added, r.Slot)
		if err := r.save(ctx, tx, bill.Reservation, bill.ReservedUntil); err != nil {
			return err
		}
	}
	if err := l.takeShares(ctx, tx, now, added); err != nil {
		return err
	}
	return l.sweep(ctx, tx, now, bill, len(added))
}

// micros rounds up, so that nothing expires early.
func micros(t time.Time) int64 { return t.Add(time.Microsecond - 1).UnixMicro() }

// sweep clears more expired rows from each table than the bill added to it, so
// the tables need no background work.
func (l *Ledger) sweep(ctx context.Context, tx *sqldb.Tx, now time.Time, bill *aae.Bill, entries int) error {
	for _, table := range []struct {
		name, key string
		added     int
	}{
		{"aae_places", "counter, member", len(bill.Claims)},
		{"aae_totals", "counter", len(bill.Budgets)},
		{"aae_reservations", "id", min(len(bill.Reservation), 1)},
		{"aae_shares", "owner, expires_at", entries * maxLevels},
	} {
		if table.added == 0 {
			continue
		}
		query := fmt.Sprintf(`DELETE FROM %[1]s WHERE (%[2]s) IN (SELECT %[2]s FROM %[1]s WHERE expires_at < ? LIMIT ?%[3]s)`,
			table.name, table.key, l.db.Pick("", " FOR UPDATE SKIP LOCKED"))
		if _, err := tx.Exec(ctx, query, now.Add(-grace).UnixMicro(), 4*table.added); err != nil {
			return err
		}
	}
	return nil
}
