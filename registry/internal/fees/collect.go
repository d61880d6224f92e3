package fees

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/x402"
)

const (
	verifyTimeout = 15 * time.Second
	settleTimeout = 30 * time.Second
	// feeLease keeps a payer's other requests off a fee while one is using it.
	feeLease = settleTimeout + 2*verifyTimeout
)

// errVoid means that a recorded payment was never made, and no longer can be.
var errVoid = errors.New("the payment has expired, or its nonce was used for something else")

// collect returns a fee that is paid and not spent.
func (s *sale) collect(ctx context.Context) (store.Fee, error) {
	known, err := s.Store.Fee(ctx, s.offered.ID)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return s.collectNew(ctx)
	case err != nil:
		return store.Fee{}, err
	case known.Spent:
		return store.Fee{}, errSpent
	case !bytes.Equal(known.Request, s.offered.Request):
		// A settled payment is public, so anyone could have copied this one.
		return store.Fee{}, s.demand(errors.New("this payment was offered for another request; sign a new one"))
	}
	fee, err := s.settle(ctx, known, s.resume)
	if errors.Is(err, errVoid) {
		return store.Fee{}, s.demand(err)
	}
	return fee, err
}

// collectNew settles the offered payment only if the payer has no earlier one left over.
func (s *sale) collectNew(ctx context.Context) (store.Fee, error) {
	uncovered, err := s.verify(ctx)
	if err != nil {
		return store.Fee{}, err
	}
	for {
		fee, err := s.claim(ctx, uncovered)
		if err != nil {
			return store.Fee{}, err
		}
		if fee.ID == s.offered.ID {
			return s.settle(ctx, fee, s.submit)
		}
		// A void fee is deleted, so the loop ends.
		fee, err = s.settle(ctx, fee, s.resume)
		if !errors.Is(err, errVoid) {
			return fee, err
		}
	}
}

// verify fails unless the offered payment is the payer's. It may be that and
// still be refused, if the payer's last money went into credit. That refusal is uncovered.
func (s *sale) verify(ctx context.Context) (uncovered x402.Refusal, err error) {
	ctx, cancel := context.WithTimeout(ctx, verifyTimeout)
	defer cancel()
	err = s.Config.Fees.Facilitator().Verify(ctx, s.payment)
	if err == nil {
		return "", nil
	}
	if !errors.As(err, &uncovered) {
		return "", api.Fault(err)
	}
	_, err = s.Store.LeftoverFee(ctx, s.offered, s.Now())
	if errors.Is(err, store.ErrNotFound) {
		return "", s.demand(uncovered)
	}
	if err != nil {
		return "", err
	}
	fresh, err := s.Config.Fees.Fresh(ctx, s.payment)
	if err != nil {
		return "", api.Fault(err)
	}
	if !fresh {
		return "", s.demand(uncovered)
	}
	return uncovered, nil
}

// claim leases a fee that the payer has left over, or else records the offered one.
func (s *sale) claim(ctx context.Context, uncovered x402.Refusal) (fee store.Fee, err error) {
	now := s.Now()
	until := store.Time{Time: now.Add(feeLease)}
	err = s.Store.Write(ctx, func(w *store.Writer) error {
		fee, err = w.LeftoverFee(ctx, s.offered, now)
		switch {
		case err == nil:
			return w.LeaseFee(ctx, fee.ID, s.offered.Request, until)
		case !errors.Is(err, store.ErrNotFound):
			return err
		case uncovered != "":
			return s.demand(uncovered)
		}
		fee = s.offered
		fee.LeasedUntil = until
		return w.AddFee(ctx, fee)
	})
	if errors.Is(err, store.ErrDuplicate) {
		return store.Fee{}, api.Conflict.Errorf("another request has just offered this payment; try again with a new one")
	}
	return fee, err
}

// settle has pay see to a fee that is not known to be paid, and records the result.
func (s *sale) settle(ctx context.Context, fee store.Fee, pay func(context.Context, store.Fee, x402.Payment) (string, error)) (store.Fee, error) {
	if fee.TxHash != "" {
		return fee, nil
	}
	// The facilitator would spend gas on each copy of a request.
	if _, busy := s.settling.LoadOrStore(fee.ID, nil); busy {
		return store.Fee{}, api.Conflict.Errorf("the payment for this request is being settled; try again")
	}
	defer s.settling.Delete(fee.ID)
	var payment x402.Payment
	if err := x402.Decode(fee.Payment, &payment); err != nil {
		return store.Fee{}, api.Fault(err)
	}
	// Once money may move, the outcome is recorded even if the caller hangs up.
	ctx = context.WithoutCancel(ctx)
	hash, err := pay(ctx, fee, payment)
	if errors.Is(err, errVoid) {
		if err := s.Store.Write(ctx, func(w *store.Writer) error { return w.DropFee(ctx, fee.ID) }); err != nil {
			return store.Fee{}, err
		}
		return store.Fee{}, errVoid
	}
	if err != nil {
		return store.Fee{}, s.release(ctx, fee, err)
	}
	fee.TxHash = hash
	return fee, s.Store.Write(ctx, func(w *store.Writer) error { return w.PayFee(ctx, fee.ID, hash) })
}

// submit has the facilitator settle a payment, and returns its transaction.
func (s *sale) submit(ctx context.Context, fee store.Fee, payment x402.Payment) (string, error) {
	limited, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	hash, failure := s.Config.Fees.Facilitator().Settle(limited, payment)
	if failure == nil {
		return hash.String(), nil
	}
	// The money may have moved all the same. If the node cannot tell now, the next request asks again.
	if paidIn, _ := s.lookUp(ctx, fee, payment); paidIn != "" {
		return paidIn, nil
	}
	if errors.As(failure, new(x402.Refusal)) {
		return "", s.demand(failure)
	}
	return "", api.Fault(failure)
}

// resume is submit for a payment that may have been submitted before.
func (s *sale) resume(ctx context.Context, fee store.Fee, payment x402.Payment) (string, error) {
	paidIn, err := s.lookUp(ctx, fee, payment)
	if paidIn != "" || err != nil {
		return paidIn, err
	}
	return s.submit(ctx, fee, payment)
}

// lookUp asks the chain for a payment's transaction, which is "" while it is open.
func (s *sale) lookUp(ctx context.Context, fee store.Fee, payment x402.Payment) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, verifyTimeout)
	defer cancel()
	fate, hash, err := s.Config.Fees.Fate(ctx, payment.Payload.Authorization, fee.OfferedAt.Time)
	switch {
	case err != nil:
		return "", api.Fault(err)
	case fate == x402.Void:
		return "", errVoid
	case fate == x402.Paid:
		return hash.String(), nil
	}
	return "", nil
}

// release frees a fee for the payer's next request, and returns why it was not spent.
func (s *sale) release(ctx context.Context, fee store.Fee, cause error) error {
	ctx = context.WithoutCancel(ctx)
	err := s.Store.Write(ctx, func(w *store.Writer) error { return w.LeaseFee(ctx, fee.ID, s.offered.Request, store.Time{}) })
	if err != nil {
		s.Config.Logger.WarnContext(ctx, "a fee stays leased for a minute", "error", err)
	}
	return cause
}
