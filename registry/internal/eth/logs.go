package eth

import (
	"cmp"
	"context"
	"errors"
	"math/big"
	"slices"

	"github.com/molt-go/molt/internal/netguard"
)

// maxSpan is the most blocks that one query covers. Nodes set limits of their own.
const maxSpan = 1000

// A Log is an event of a contract.
type Log struct {
	Contract    Address  `json:"address"`
	Topics      []Word   `json:"topics"`
	Data        Data     `json:"data"`
	Block       Quantity `json:"blockNumber"`
	Transaction Word     `json:"transactionHash"`
	Index       Quantity `json:"logIndex"`
	Removed     bool     `json:"removed"`
}

// A Filter selects the logs of a contract whose topic at each place is one of
// those listed there. A nil list takes any.
type Filter struct {
	Contract Address
	Topics   [][]Word
}

func (f Filter) matches(log Log) bool {
	if log.Removed || log.Contract != f.Contract || len(log.Topics) < len(f.Topics) {
		return false
	}
	for i, wanted := range f.Topics {
		if wanted != nil && !slices.Contains(wanted, log.Topics[i]) {
			return false
		}
	}
	return true
}

// Logs returns, in order, the logs of the blocks from first to reached, which is
// last or before it. It narrows a range that the node finds too wide.
func (c *Chain) Logs(ctx context.Context, f Filter, first, last uint64) (logs []Log, reached uint64, err error) {
	for span := min(maxSpan, last-first+1); ; span /= 2 {
		reached = first + span - 1
		query := map[string]any{"address": f.Contract, "topics": f.Topics, "fromBlock": At(first), "toBlock": At(reached)}
		err = c.ask(ctx, &logs, "eth_getLogs", query)
		tooWide := refused(err) || errors.Is(err, netguard.ErrTooLarge)
		if !tooWide || span == 1 {
			break
		}
	}
	if err != nil {
		return nil, 0, err
	}
	if logs == nil {
		return nil, 0, errors.New("eth_getLogs: the node gave no list")
	}
	logs = slices.DeleteFunc(logs, func(log Log) bool {
		return !f.matches(log) || uint64(log.Block) < first || uint64(log.Block) > reached
	})
	slices.SortFunc(logs, func(a, b Log) int { return cmp.Or(cmp.Compare(a.Block, b.Block), cmp.Compare(a.Index, b.Index)) })
	return logs, reached, nil
}

var transferTopic = Keccak([]byte("Transfer(address,address,uint256)"))

// TransfersTo selects the transfers of an ERC-20 token to any of the recipients.
func TransfersTo(token Address, recipients ...Address) Filter {
	to := make([]Word, len(recipients))
	for i, recipient := range recipients {
		to[i] = recipient.Word()
	}
	return Filter{Contract: token, Topics: [][]Word{{transferTopic}, nil, to}}
}

// A Transfer is a movement of an ERC-20 token.
type Transfer struct {
	From, To Address
	Amount   *big.Int
}

// Transfer reads the log as a transfer, if it is one.
func (l Log) Transfer() (Transfer, bool) {
	if len(l.Topics) != 3 || l.Topics[0] != transferTopic || len(l.Data) != wordSize {
		return Transfer{}, false
	}
	return Transfer{From: l.Topics[1].Address(), To: l.Topics[2].Address(), Amount: Word(l.Data).Int()}, true
}
