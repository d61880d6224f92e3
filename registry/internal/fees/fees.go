// Package fees charges for the writes that have a price.
//
// A payment is recorded before it is settled, and is spent in the transaction of
// the write that it pays for. One that a crash or an outage leaves in between is
// credit: the payer's next write on that route uses it, and is not charged.
package fees

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/x402"
)

// Handlers put a price on other handlers.
type Handlers struct {
	*core.Registry
	// settling holds the ids of the fees that this process is settling.
	settling sync.Map
}

// Charge returns next, behind a payment if the route has a price. The operator pays none.
func (h *Handlers) Charge(path string, next api.Handler) api.Handler {
	if h.Config.Fees == nil || !slices.Contains(h.Config.Fees.Paths(), path) {
		return next
	}
	return func(c *api.Call) (any, error) {
		caller := *c // a public route has not looked at any key, and goes on without
		if h.Identify(&caller) == nil && caller.Operator {
			return next(c)
		}
		s, err := h.newSale(c, path)
		if err != nil {
			return nil, err
		}
		c.Ctx = store.Intercept(c.Ctx, s.write)
		return next(c)
	}
}

// A sale is one request for a write that has a price.
type sale struct {
	*Handlers
	call      *api.Call
	challenge x402.Challenge
	// offered is the request's payment, as it would be recorded.
	offered store.Fee
	payment x402.Payment
	// charged keeps a handler's second write from costing a second fee.
	charged bool
}

func (h *Handlers) newSale(c *api.Call, path string) (*sale, error) {
	ctx, cancel := context.WithTimeout(c.Ctx, verifyTimeout)
	defer cancel()
	terms, err := h.Config.Fees.Terms(ctx, path)
	if err != nil {
		return nil, api.Fault(err)
	}
	resource := x402.Resource{URL: h.Config.URL + path}
	s := &sale{Handlers: h, call: c, challenge: x402.Challenge{Version: x402.Version, Resource: resource, Accepts: []x402.Terms{terms}}}
	headers := c.Request.Header.Values(x402.SignatureHeader)
	if len(headers) != 1 {
		return nil, s.demand(fmt.Errorf("this write costs %s, and needs one x402 payment in PAYMENT-SIGNATURE; PAYMENT-REQUIRED has the terms", h.Config.Fees.Price(path)))
	}
	s.payment, err = x402.ParsePayment(headers[0], terms, resource, c.Now.Time)
	if err != nil {
		return nil, s.demand(err)
	}
	a := s.payment.Payload.Authorization
	token := terms.Network + " " + terms.Asset
	request := sha256.Sum256(slices.Concat([]byte(path+"\n"+c.Agent+"\n"), c.Body))
	s.offered = store.Fee{
		ID:        token + " " + a.From.String() + " " + a.Nonce.String(),
		Account:   token + " " + a.From.String() + " " + path,
		Request:   request[:],
		Payment:   x402.Encode(s.payment),
		OfferedAt: c.Now,
	}
	return s, nil
}

// demand answers 402, with the terms.
func (s *sale) demand(reason error) error {
	s.challenge.Error = reason.Error()
	s.call.Header.Set(x402.RequiredHeader, x402.Encode(s.challenge))
	return api.PaymentRequired.Errorf("%v", reason)
}

var errRehearsed = errors.New("the write would succeed")

// write takes the place of the handler's Store.Write.
func (s *sale) write(ctx context.Context, f func(*store.Writer) error) error {
	if s.charged {
		return s.Store.Write(ctx, f)
	}
	// The write is first tried and undone, so that a refusal costs nothing.
	err := s.Store.Write(ctx, func(w *store.Writer) error {
		if err := f(w); err != nil {
			return err
		}
		return errRehearsed
	})
	if !errors.Is(err, errRehearsed) {
		return err
	}
	fee, err := s.collect(ctx)
	if err != nil {
		return err
	}
	err = s.Store.Write(ctx, func(w *store.Writer) error {
		if err := s.spend(ctx, w, fee); err != nil {
			return err
		}
		return f(w)
	})
	if err != nil {
		return s.release(ctx, fee, err)
	}
	s.charged = true
	s.call.Header.Set(x402.ResponseHeader, x402.Encode(x402.Settlement{
		Success:     true,
		Transaction: fee.TxHash,
		Network:     s.payment.Accepted.Network,
		Payer:       s.payment.Payload.Authorization.From.String(),
	}))
	return nil
}

// errSpent is no duplicate, which would tell the sender that its write is stored.
var errSpent = api.Conflict.Errorf("this payment, or the credit that stood in for it, has already paid for a write; try again with a new one")

func (s *sale) spend(ctx context.Context, w *store.Writer, fee store.Fee) error {
	err := w.SpendFee(ctx, fee.ID)
	if err == nil && fee.ID != s.offered.ID {
		// Credit stood in for the offered payment, which must not be settled on a resend.
		unused := s.offered
		unused.Spent = true
		unused.Payment = ""
		err = w.AddFee(ctx, unused)
	}
	if errors.Is(err, store.ErrDuplicate) {
		return errSpent
	}
	return err
}
