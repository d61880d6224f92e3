package store

import "context"

// A Fee is one payment for a write.
type Fee struct {
	// ID names the authorization, and Account its token, payer and route.
	ID, Account string
	// Request is the hash of the request that last used it.
	Request []byte
	// Payment is what a facilitator settles. It is deleted once that is done.
	Payment     string
	OfferedAt   Time
	LeasedUntil Time
	// TxHash is empty until the fee is known to be paid.
	TxHash string
	Spent  bool
}

const feeColumns = `id, account, request, payment, offered_at, leased_until, tx_hash, spent`

func (f *Fee) fields() []any {
	return []any{&f.ID, &f.Account, &f.Request, &f.Payment, &f.OfferedAt, &f.LeasedUntil, &f.TxHash, &f.Spent}
}

// Fee finds a fee.
func (r Reader) Fee(ctx context.Context, id string) (Fee, error) {
	return one[Fee](ctx, r, `SELECT `+feeColumns+` FROM registry_fees WHERE id = ?`, id)
}

// LeftoverFee finds an unspent fee that can stand in for offered: one of its
// account that is not leased, or is leased to the very same request. Paid ones come first.
func (r Reader) LeftoverFee(ctx context.Context, offered Fee, now Time) (Fee, error) {
	return one[Fee](ctx, r, `SELECT `+feeColumns+` FROM registry_fees WHERE NOT spent AND account = ? AND (leased_until <= ? OR request = ?)
		ORDER BY tx_hash DESC, offered_at LIMIT 1`, offered.Account, now, offered.Request)
}

// AddFee records a fee.
func (w *Writer) AddFee(ctx context.Context, f Fee) error {
	return w.insert(ctx, "", "registry_fees ("+feeColumns+")", f.fields()...)
}

// LeaseFee gives a fee to a request until a time.
func (w *Writer) LeaseFee(ctx context.Context, id string, request []byte, until Time) error {
	return w.exec(ctx, `UPDATE registry_fees SET request = ?, leased_until = ? WHERE id = ? AND NOT spent`, request, until, id)
}

// PayFee notes the transaction that paid a fee.
func (w *Writer) PayFee(ctx context.Context, id, txHash string) error {
	return w.exec(ctx, `UPDATE registry_fees SET tx_hash = ?, payment = '' WHERE id = ?`, txHash, id)
}

// SpendFee uses up a paid fee, or fails with [ErrDuplicate].
func (w *Writer) SpendFee(ctx context.Context, id string) error {
	return w.change(ctx, ErrDuplicate, `UPDATE registry_fees SET spent = TRUE WHERE id = ? AND NOT spent AND tx_hash <> ''`, id)
}

// DropFee deletes a fee that was never paid.
func (w *Writer) DropFee(ctx context.Context, id string) error {
	return w.exec(ctx, `DELETE FROM registry_fees WHERE id = ? AND tx_hash = ''`, id)
}
