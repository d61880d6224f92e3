package core

import (
	"cmp"
	"context"
	"errors"

	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/share"
	"github.com/molt-go/molt/registry/internal/store"
)

// Share returns a DID's allowance. The operator's has no limit.
func (r *Registry) Share(id string, registered bool) share.Share {
	if id == r.Operator.ID {
		return share.Share{}
	}
	return share.Of(id, r.Config.DailyShare, registered)
}

// ShareFor returns the share that pays for a call on a DID's behalf. What the
// operator asks for is free.
func (r *Registry) ShareFor(c *api.Call, id string) (share.Share, error) {
	if c.Operator {
		return share.Share{}, nil
	}
	if c.Agent == id {
		return r.Share(id, true), nil
	}
	_, err := r.Store.Agent(c.Ctx, id)
	registered, err := api.Exists(err)
	return r.Share(id, registered), err
}

// Payer is [Registry.ShareFor], and refuses a DID whose daily share is used up.
// Call it before anything is decided or spent that [Registry.Keep] is to record.
func (r *Registry) Payer(c *api.Call, id string) (share.Share, error) {
	payer, err := r.ShareFor(c, id)
	if err != nil || payer.DID() == "" {
		return payer, err
	}
	used, err := r.Store.PeekSigner(c.Ctx, id)
	if err != nil {
		return payer, err
	}
	return payer, payer.Check(&used, c.Now)
}

// A Row is one of the many that agents add and nothing changes, such as a verdict.
type Row struct {
	Payer share.Share
	Bytes int
	// ForGood means that retention will never delete it.
	ForGood bool
	// Insert is a single statement, which may fail with store.ErrDuplicate.
	Insert func(context.Context, *store.Writer) error
}

// Keep stores a row, in one commit with those that arrive beside it.
func (r *Registry) Keep(ctx context.Context, row Row) error { return r.rows.Submit(ctx, row) }

func (r *Registry) keepRows(ctx context.Context, w *store.Writer, rows []Row) ([]error, error) {
	var payers []string
	for _, row := range rows {
		if id := row.Payer.DID(); id != "" {
			payers = append(payers, id)
		}
	}
	signers, err := w.Signers(ctx, payers)
	if err != nil {
		return nil, err
	}
	refusals, now := make([]error, len(rows)), r.Now()
	for i, row := range rows {
		used := cmp.Or(signers[row.Payer.DID()], new(store.Signer))
		after := *used
		row.Payer.Spend(&after, now, row.Bytes)
		if row.ForGood {
			refusals[i] = row.Payer.KeepForGood(&after, row.Bytes)
		}
		if refusals[i] != nil {
			continue
		}
		switch err := row.Insert(ctx, w); {
		case errors.Is(err, store.ErrDuplicate):
			refusals[i] = err
		case err != nil:
			return nil, err
		default:
			*used = after
		}
	}
	return refusals, nil
}
