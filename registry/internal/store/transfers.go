package store

import (
	"context"
	"errors"
)

// NextBlock returns the first block that a scan has not read, or [ErrNotFound] if it has not begun.
func (r Reader) NextBlock(ctx context.Context, scan string) (block uint64, err error) {
	err = r.scan(ctx, `SELECT next_block FROM registry_scans WHERE name = ?`, []any{scan}, &block)
	return block, err
}

// SetNextBlock moves a scan on.
func (w *Writer) SetNextBlock(ctx context.Context, scan string, block uint64) error {
	return w.exec(ctx, `INSERT INTO registry_scans (name, next_block) VALUES (?, ?)
		ON CONFLICT (name) DO UPDATE SET next_block = excluded.next_block`, scan, int64(block))
}

// AddTransfer adds one transfer to a wallet's totals.
func (w *Writer) AddTransfer(ctx context.Context, payer string, usdc float64) error {
	return w.exec(ctx, `INSERT INTO registry_payers (address, transfers, usdc) VALUES (?, 1, ?)
		ON CONFLICT (address) DO UPDATE SET transfers = registry_payers.transfers + 1, usdc = registry_payers.usdc + excluded.usdc`, payer, usdc)
}

// Transfers returns a wallet's totals.
func (r Reader) Transfers(ctx context.Context, payer string) (count int, usdc float64, err error) {
	err = r.scan(ctx, `SELECT transfers, usdc FROM registry_payers WHERE address = ?`, []any{payer}, &count, &usdc)
	if errors.Is(err, ErrNotFound) {
		return 0, 0, nil
	}
	return count, usdc, err
}
