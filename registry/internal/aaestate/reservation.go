package aaestate

import (
	"cmp"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"time"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/internal/sqldb"
)

// A receipt is what a reservation can give back. It is stored as JSON.
type receipt struct {
	Amount *big.Rat `json:"amount"`
	Totals []string `json:"totals,omitempty"`
	Places []place  `json:"places,omitempty"`
	// Slot is that of the reservation itself.
	Slot slot `json:"slot"`
}

type place struct {
	Key    string `json:"key"`
	Member string `json:"member"`
	Slot   slot   `json:"slot"`
}

func (r *receipt) save(ctx context.Context, tx *sqldb.Tx, id string, until time.Time) error {
	data, err := json.Marshal(r)
	if err != nil {
		return err
	}
	_, err = tx.Exec(ctx, `INSERT INTO aae_reservations (id, receipt, expires_at) VALUES (?, ?, ?)`, id, string(data), micros(until))
	return err
}

// takeReceipt deletes a reservation, so that of two who end it only one gets it.
func takeReceipt(ctx context.Context, tx *sqldb.Tx, now time.Time, id string) (r receipt, err error) {
	var text string
	err = tx.QueryRow(ctx, `DELETE FROM aae_reservations WHERE id = ? AND expires_at > ? RETURNING receipt`, id, now.UnixMicro()).Scan(&text)
	if errors.Is(err, sql.ErrNoRows) {
		return r, aae.ErrNoReservation
	} else if err != nil {
		return r, err
	}
	if json.Unmarshal([]byte(text), &r) != nil || r.Amount == nil {
		return r, fmt.Errorf("reservation %s is damaged", id)
	}
	return r, nil
}

// Settle implements [aae.Ledger].
func (l *Ledger) Settle(ctx context.Context, now time.Time, reservation string, amount *big.Rat) error {
	return l.db.Tx(ctx, func(tx *sqldb.Tx) error {
		r, err := takeReceipt(ctx, tx, now, reservation)
		if err != nil {
			return err
		}
		unspent := new(big.Rat).Sub(r.Amount, cmp.Or(amount, r.Amount))
		if unspent.Sign() < 0 {
			return aae.ErrAboveReservation
		}
		if err := refund(ctx, tx, r.Totals, unspent); err != nil {
			return err
		}
		return changeShares(ctx, tx, []slot{r.Slot}, -1)
	})
}

// Release implements [aae.Ledger].
func (l *Ledger) Release(ctx context.Context, now time.Time, reservation string) error {
	return l.db.Tx(ctx, func(tx *sqldb.Tx) error {
		r, err := takeReceipt(ctx, tx, now, reservation)
		if err != nil {
			return err
		}
		if err := refund(ctx, tx, r.Totals, r.Amount); err != nil {
			return err
		}
		freed := []slot{r.Slot}
		for _, p := range r.Places {
			freed = append(freed, p.Slot)
			if _, err := tx.Exec(ctx, `DELETE FROM aae_places WHERE counter = ? AND member = ?`, p.Key, p.Member); err != nil {
				return err
			}
		}
		return changeShares(ctx, tx, freed, -1)
	})
}

// refund lowers the totals that have not been swept yet.
func refund(ctx context.Context, tx *sqldb.Tx, keys []string, amount *big.Rat) error {
	if amount.Sign() == 0 {
		return nil
	}
	if err := lock(ctx, tx, keys); err != nil {
		return err
	}
	for _, key := range keys {
		spent, _, err := readTotal(ctx, tx, key)
		if err != nil {
			return err
		}
		if _, err := tx.Exec(ctx, `UPDATE aae_totals SET spent = ? WHERE counter = ?`, spent.Sub(spent, amount).RatString(), key); err != nil {
			return err
		}
	}
	return nil
}
