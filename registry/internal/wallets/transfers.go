package wallets

import (
	"cmp"
	"context"
	"errors"
	"math/big"
	"slices"
	"time"

	"github.com/molt-go/molt/moltrust/moltgraph"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/eth"
	"github.com/molt-go/molt/registry/internal/store"
)

const (
	// maxRanges bounds the queries of one round, while a scan catches up.
	maxRanges = 50
	// maxTimedBlocks ends a range early. Each block with a transfer costs a call for
	// its time, and a node that limits our rate would never let a long range finish.
	maxTimedBlocks = 20
	// fullOutcome is the amount of USDC that makes a dealing's outcome 1 (§9.5).
	fullOutcome  = 5
	unitsPerUSDC = 1_000_000
)

// A transfer is a payment to one of the recipients.
type transfer struct {
	eth.Log
	from, to eth.Address
	usdc     float64
	at       time.Time
}

// ReadTransfers counts the final transfers to the listed recipients. Each
// recipient has a next block, which moves in the write that counts the blocks
// before it. So a transfer counts once, whatever crashes or other replicas do.
func (h *Handlers) ReadTransfers(ctx context.Context) error {
	config := h.Config.Transfers
	if config == nil {
		return nil
	}
	if _, err := config.Chain.ID(ctx); err != nil {
		return err
	}
	final, err := config.Chain.Final(ctx)
	if err != nil {
		return err
	}
	start := cmp.Or(config.FromBlock, final)
	for range maxRanges {
		next, err := h.nextBlocks(ctx, h.Store.Reader, start)
		if err != nil {
			return err
		}
		first := slices.Min(next)
		if first > final {
			return nil
		}
		transfers, reached, err := h.fetchTransfers(ctx, first, final)
		if err != nil {
			return err
		}
		err = h.Store.Write(ctx, func(w *store.Writer) error { return h.countTransfers(ctx, w, transfers, start, reached) })
		if err != nil {
			return err
		}
	}
	return nil
}

func (h *Handlers) scanName(recipient eth.Address) string {
	config := h.Config.Transfers
	return eth.Name(config.Chain.PinnedID()) + " " + config.Token.String() + " " + recipient.String()
}

// nextBlocks returns the first unread block of each recipient, which is start for a new one.
func (h *Handlers) nextBlocks(ctx context.Context, db store.Reader, start uint64) ([]uint64, error) {
	var blocks []uint64
	for _, recipient := range h.Config.Transfers.Recipients {
		block, err := db.NextBlock(ctx, h.scanName(recipient))
		if errors.Is(err, store.ErrNotFound) {
			block = start
		} else if err != nil {
			return nil, err
		}
		blocks = append(blocks, block)
	}
	return blocks, nil
}

func (h *Handlers) fetchTransfers(ctx context.Context, first, last uint64) (transfers []transfer, reached uint64, err error) {
	config := h.Config.Transfers
	logs, reached, err := config.Chain.Logs(ctx, eth.TransfersTo(config.Token, config.Recipients...), first, last)
	if err != nil {
		return nil, 0, err
	}
	times := map[eth.Quantity]time.Time{}
	for _, log := range logs {
		moved, ok := log.Transfer()
		// Anyone can log a transfer of nothing in another's name, and a mint has no payer.
		if !ok || moved.Amount.Sign() == 0 || moved.From == moved.To || moved.From == (eth.Address{}) {
			continue
		}
		if _, known := times[log.Block]; !known {
			if len(times) == maxTimedBlocks {
				return transfers, uint64(log.Block) - 1, nil
			}
			block, err := config.Chain.Block(ctx, eth.At(uint64(log.Block)))
			if err != nil {
				return nil, 0, err
			}
			times[log.Block] = time.Unix(int64(block.Time), 0).UTC()
		}
		usdc, _ := new(big.Rat).SetFrac(moved.Amount, big.NewInt(unitsPerUSDC)).Float64()
		transfers = append(transfers, transfer{Log: log, from: moved.From, to: moved.To, usdc: usdc, at: times[log.Block]})
	}
	return transfers, reached, nil
}

func (h *Handlers) countTransfers(ctx context.Context, w *store.Writer, transfers []transfer, start, reached uint64) error {
	next, err := h.nextBlocks(ctx, w.Reader, start)
	if err != nil {
		return err
	}
	for i, recipient := range h.Config.Transfers.Recipients {
		for _, t := range transfers {
			if t.to != recipient || uint64(t.Block) < next[i] {
				continue
			}
			if err := w.AddTransfer(ctx, t.from.String(), t.usdc); err != nil {
				return err
			}
			if err := h.addDealing(ctx, w, t); err != nil {
				return err
			}
		}
		if err := w.SetNextBlock(ctx, h.scanName(recipient), max(next[i], reached+1)); err != nil {
			return err
		}
	}
	return nil
}

// addDealing adds an edge from the payer's agent to the recipient's, which is the
// operator if the recipient is bound to none.
func (h *Handlers) addDealing(ctx context.Context, w *store.Writer, t transfer) error {
	payer, err := w.WalletAt(ctx, t.from.String())
	if bound, err := api.Exists(err); !bound {
		return err
	}
	payee, err := w.WalletAt(ctx, t.to.String())
	if _, err := api.Exists(err); err != nil || payee.DID == payer.DID {
		return err
	}
	err = w.AddEdge(ctx, moltgraph.Edge{
		From:    payer.DID,
		To:      cmp.Or(payee.DID, h.Operator.ID),
		Context: "payment",
		Outcome: min(1, t.usdc/fullOutcome),
		Source:  "x402",
		// Two agents have one edge at an instant, so the log's index tells those of a block apart.
		At:     t.at.Add(time.Duration(t.Index%1_000_000) * time.Microsecond),
		Anchor: t.Transaction.String(),
	}, h.Now())
	if errors.Is(err, store.ErrDuplicate) {
		return nil
	}
	return err
}
