package eth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
)

const (
	// patience is how many blocks a transaction may wait before it is outbid.
	patience = 10
	// maxHashes bounds the versions of one transaction that are looked for.
	maxHashes = 128
)

// A Message is what a transaction does. To is nil to create a contract.
type Message struct {
	To   *Address
	Data []byte
}

// An Attempt is what has been sent so far for one [Message]. Whoever has it
// goes on with the same transaction, where anyone else would pay for a second.
type Attempt struct {
	Nonce uint64 `json:"nonce"`
	// Since is the block at which the wait for this nonce, or with these fees, began.
	Since uint64 `json:"since"`
	// Fees is nil until something is offered under Nonce.
	Fees *Fees `json:"fees,omitempty"`
	// Used is the block at which Nonce was first seen used, with no receipt of ours.
	Used uint64 `json:"used,omitempty"`
	// Hashes are all versions of the transaction. Any of them may get into a block.
	Hashes []Word `json:"hashes,omitempty"`
}

// ErrNoSender means that the chain can only be read.
var ErrNoSender = errors.New("sending needs EVMConfig.Signer or EVMConfig.Sender")

// Send goes on with an attempt, or begins one if it is zero, and returns once the
// transaction has succeeded in a sealed block. It passes each change of the
// attempt to keep before it acts on it, and stops if that fails. Only a hash that
// the node has signed is kept afterwards.
//
// The wallet has one transaction under way at a time, always with the lowest
// unused nonce. So a lost transaction leaves no gap for later ones to wait behind.
func (c *Chain) Send(ctx context.Context, m Message, attempt Attempt, keep func(Attempt) error) (Receipt, error) {
	if c.config.Sender == nil {
		return Receipt{}, ErrNoSender
	}
	select {
	case c.sending <- struct{}{}:
		defer func() { <-c.sending }()
	case <-ctx.Done():
		return Receipt{}, fmt.Errorf("an earlier transaction is in no block yet: %w", ctx.Err())
	}
	id, err := c.ID(ctx)
	if err != nil {
		return Receipt{}, err
	}
	s := &sending{Chain: c, id: id, message: m, attempt: attempt, keep: keep}
	for {
		receipt, err := s.step(ctx)
		if err == nil {
			receipt.ChainID = id
			return receipt, nil
		}
		var reason waiting
		if !errors.As(err, &reason) {
			return Receipt{}, err
		}
		if reason == justSent {
			continue
		}
		if err := c.Pause(ctx); err != nil {
			return Receipt{}, fmt.Errorf("%s: %w", string(reason), err)
		}
	}
}

// A waiting says why a step has no receipt, though nothing has failed.
type waiting string

func (w waiting) Error() string { return string(w) }

// justSent is followed by no pause, since a development chain mines at once.
const justSent waiting = "the transaction has just been sent"

// A sending is one call of [Chain.Send].
type sending struct {
	*Chain
	id      uint64
	message Message
	attempt Attempt
	keep    func(Attempt) error
}

func (s *sending) step(ctx context.Context) (Receipt, error) {
	// The nonce is read before the receipts. A transaction that is mined in
	// between then shows as a receipt, and not as a nonce that someone else took.
	nonce, err := s.number(ctx, "eth_getTransactionCount", s.config.Sender, Latest)
	if err != nil {
		return Receipt{}, err
	}
	receipt, err := s.mined(ctx)
	if !errors.Is(err, ErrAbsent) {
		return receipt, err
	}
	head, err := s.Block(ctx, Latest)
	if err != nil {
		return Receipt{}, err
	}
	return Receipt{}, s.push(ctx, nonce, head)
}

// mined returns the receipt of whichever version got into a block.
func (s *sending) mined(ctx context.Context) (Receipt, error) {
	for i, hash := range slices.Backward(s.attempt.Hashes) {
		receipt, err := s.Receipt(ctx, hash)
		switch {
		case errors.Is(err, ErrAbsent):
			continue
		case errors.Is(err, ErrUnsealed):
			return Receipt{}, waiting(fmt.Sprintf("the block of transaction %s is not sealed yet", hash))
		case err == nil && receipt.Status != 1:
			// It is forgotten, so that the next call tries again.
			s.attempt.Hashes = slices.Delete(slices.Clone(s.attempt.Hashes), i, i+1)
			return Receipt{}, errors.Join(fmt.Errorf("transaction %s failed", hash), s.keep(s.attempt))
		}
		return receipt, err
	}
	return Receipt{}, ErrAbsent
}

// push does what a transaction that is in no block needs next.
func (s *sending) push(ctx context.Context, nonce uint64, head Block) error {
	height := uint64(head.Number)
	if s.attempt.Fees != nil && nonce > s.attempt.Nonce {
		if err := s.awaitReceipt(ctx, height); err != nil {
			return err
		}
	}
	if s.attempt.Nonce != nonce || s.attempt.Since == 0 && s.attempt.Fees == nil {
		s.attempt = Attempt{Nonce: nonce, Since: height, Hashes: s.attempt.Hashes}
	}
	s.attempt.Used = 0 // a reorganisation may have freed the nonce again
	overdue := height >= s.attempt.Since+patience
	if s.attempt.Fees == nil {
		return s.begin(ctx, head, overdue)
	}
	old := *s.attempt.Fees
	if overdue || head.BaseFee != nil && uint64(*head.BaseFee) > old.Max {
		market, err := s.marketFees(ctx, head)
		if err != nil {
			return err
		}
		if next, ok := outbid(old, market, s.config.Ceiling); ok {
			return s.replace(ctx, head, next)
		}
	}
	return s.remind(ctx, head)
}

// replace offers higher fees, and goes back to the old ones if the offer fails.
// Otherwise an empty wallet or an outage would bid them up to the ceiling.
func (s *sending) replace(ctx context.Context, head Block, fees Fees) error {
	old := s.attempt
	s.attempt.Since = uint64(head.Number)
	err := s.offer(ctx, head, fees)
	if errors.As(err, new(waiting)) {
		return err
	}
	// The new hash stays, since the node may have got the transaction all the same.
	old.Hashes = s.attempt.Hashes
	s.attempt = old
	return cmp.Or(s.keep(s.attempt), err)
}

// awaitReceipt returns nil once it is clear that another transaction used the
// attempt's nonce. A node can show a nonce as used before it has the receipt, and
// to go on to the next nonce then would pay twice.
func (s *sending) awaitReceipt(ctx context.Context, height uint64) error {
	const noReceipt = waiting("the nonce is used, and the node has no receipt yet")
	if s.attempt.Used == 0 {
		s.attempt.Used = max(height, 1)
		return cmp.Or(s.keep(s.attempt), error(noReceipt))
	}
	if height >= s.attempt.Used+patience {
		return nil
	}
	for _, hash := range s.attempt.Hashes {
		known, err := s.knows(ctx, hash)
		if err != nil || known {
			return cmp.Or(err, error(noReceipt))
		}
	}
	return nil
}

// knows reports whether the node has a transaction, in its pool or in a block.
func (s *sending) knows(ctx context.Context, hash Word) (bool, error) {
	var transaction *struct{}
	err := s.ask(ctx, &transaction, "eth_getTransactionByHash", hash)
	return transaction != nil, err
}

// begin makes the first offer under a nonce. If another transaction waits under
// it, as another replica's may, that one gets its turn until it is overdue.
func (s *sending) begin(ctx context.Context, head Block, overdue bool) error {
	next, err := s.number(ctx, "eth_getTransactionCount", s.config.Sender, "pending")
	if err != nil {
		return err
	}
	if next > s.attempt.Nonce && !overdue {
		if err := s.keep(s.attempt); err != nil {
			return err
		}
		return waiting("another transaction of the wallet is in no block yet")
	}
	fees, err := s.marketFees(ctx, head)
	if err != nil {
		return err
	}
	s.attempt.Since = uint64(head.Number)
	return s.offer(ctx, head, fees)
}

// remind offers the transaction again if the node has lost it.
func (s *sending) remind(ctx context.Context, head Block) error {
	if n := len(s.attempt.Hashes); n > 0 {
		known, err := s.knows(ctx, s.attempt.Hashes[n-1])
		if err != nil {
			return err
		}
		if known {
			return waiting(fmt.Sprintf("transaction %s is in no block yet", s.attempt.Hashes[n-1]))
		}
	}
	// The ceiling may have been lowered since the fees were chosen.
	most := min(s.attempt.Fees.Max, s.config.Ceiling)
	err := s.offer(ctx, head, Fees{Tip: min(s.attempt.Fees.Tip, most), Max: most})
	if errors.Is(err, justSent) {
		return waiting("the node had lost the transaction")
	}
	return err
}

func (s *sending) offer(ctx context.Context, head Block, fees Fees) error {
	call := map[string]any{"from": s.config.Sender, "value": Quantity(0), "data": Data(s.message.Data)}
	if s.message.To != nil {
		call["to"] = s.message.To
	}
	gas, err := s.number(ctx, "eth_estimateGas", call)
	if err != nil {
		return err
	}
	s.attempt.Fees = &fees
	// The margin is for state that changes before the block. Unused gas is not charged.
	tx := Transaction{ChainID: s.id, Nonce: s.attempt.Nonce, Gas: gas + gas/4, Fees: fees, To: s.message.To, Data: s.message.Data}
	if s.config.Signer != nil {
		err = s.signHere(ctx, head, tx)
	} else {
		err = s.signAtNode(ctx, head, tx, call)
	}
	// The nonce is taken, by this very transaction or by another. The next steps find out which.
	if refusedWith(err, "underpriced", "nonce too low", "already known", "already imported", "known transaction") {
		return waiting(err.Error())
	}
	if err != nil {
		return err
	}
	return justSent
}

func (s *sending) signHere(ctx context.Context, head Block, tx Transaction) error {
	if head.BaseFee == nil {
		return errors.New("the chain has no base fee, and so takes no EIP-1559 transaction")
	}
	raw, err := tx.Sign(ctx, s.config.Signer)
	if err != nil {
		return err
	}
	if err := s.note(Keccak(raw)); err != nil {
		return err
	}
	return s.ask(ctx, new(Word), "eth_sendRawTransaction", Data(raw))
}

// signAtNode names every member, since a separate signer fills in none.
func (s *sending) signAtNode(ctx context.Context, head Block, tx Transaction, call map[string]any) error {
	call["chainId"] = Quantity(tx.ChainID)
	call["nonce"] = Quantity(tx.Nonce)
	call["gas"] = Quantity(tx.Gas)
	if head.BaseFee == nil {
		call["gasPrice"] = Quantity(tx.Max)
	} else {
		call["maxFeePerGas"] = Quantity(tx.Max)
		call["maxPriorityFeePerGas"] = Quantity(tx.Tip)
	}
	if err := s.keep(s.attempt); err != nil {
		return err
	}
	var hash Word
	if err := s.ask(ctx, &hash, "eth_sendTransaction", call); err != nil {
		return err
	}
	if hash == (Word{}) {
		return errors.New("eth_sendTransaction: the answer is no transaction hash")
	}
	return s.note(hash)
}

func (s *sending) note(hash Word) error {
	hashes := slices.DeleteFunc(slices.Clone(s.attempt.Hashes), func(other Word) bool { return other == hash })
	hashes = append(hashes, hash)
	s.attempt.Hashes = hashes[max(0, len(hashes)-maxHashes):]
	return s.keep(s.attempt)
}
