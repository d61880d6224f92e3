package ledger

import (
	"bufio"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"unicode/utf8"

	"github.com/molt-go/molt/moltrust/anchor"
)

const (
	// NoChain is the chain in a [Log]'s receipts.
	NoChain = "local-log-not-a-chain"
	// NoSender is the sender of a [Log]'s transactions.
	NoSender = "0x0000000000000000000000000000000000000000"
)

const (
	maxCalldata = 512
	maxLine     = 8 * maxCalldata // every byte escaped, and the other members
)

// A Log is an append-only file of JSON lines, each holding a hash over itself
// and the line before. It is no blockchain: whoever can write the file can
// rewrite all of it, and only someone who kept an earlier receipt would notice.
// One process at a time may publish to a file.
type Log struct {
	path string

	mu   sync.Mutex
	last logLine
	size int64 // of the file up to the end of last
}

type logLine struct {
	Receipt
	Calldata string `json:"calldata"`
}

// next returns the line that records calldata after l.
func (l logLine) next(calldata string) logLine {
	hash := sha256.Sum256([]byte(l.TxHash + "\n" + calldata))
	return logLine{Receipt{Chain: NoChain, Block: l.Block + 1, TxHash: hex.EncodeToString(hash[:])}, calldata}
}

// NewLog returns the log at path, after checking every line that is there. The
// file is made when the first chain anchor is published.
func NewLog(path string) (*Log, error) {
	if path == "" {
		return nil, errors.New("ledger: the log needs a path")
	}
	l := &Log{path: path}
	f, err := os.Open(path)
	if errors.Is(err, os.ErrNotExist) {
		return l, nil
	} else if err != nil {
		return nil, fmt.Errorf("ledger: %w", err)
	}
	defer f.Close()
	if l.last, l.size, err = walk(f, logLine{}, 0); err != nil {
		return nil, fmt.Errorf("ledger: %s: %w", path, err)
	}
	return l, nil
}

// walk checks the lines that follow last, up to line number stop or the end. It
// returns the final one and the bytes read. A line with no end is what a crash
// left of a write that was never acknowledged, and is not counted.
func walk(r io.Reader, last logLine, stop uint64) (logLine, int64, error) {
	var size int64
	for lines := bufio.NewReaderSize(r, maxLine); stop == 0 || last.Block < stop; {
		text, err := lines.ReadSlice('\n')
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
			return logLine{}, 0, err
		}
		var line logLine
		if json.Unmarshal(text, &line) != nil || line != last.next(line.Calldata) {
			return logLine{}, 0, fmt.Errorf("line %d of the anchor log is damaged or out of order", last.Block+1)
		}
		last, size = line, size+int64(len(text))
	}
	return last, size, nil
}

// Sender returns [NoSender].
func (*Log) Sender() string { return NoSender }

// Publish appends a line and syncs the file. Calldata is UTF-8 of at most 512
// bytes. Offering the last line's calldata again returns that line's receipt.
func (l *Log) Publish(ctx context.Context, calldata []byte) (Receipt, error) {
	if err := ctx.Err(); err != nil {
		return Receipt{}, err
	}
	if len(calldata) == 0 || len(calldata) > maxCalldata || !utf8.Valid(calldata) {
		return Receipt{}, fmt.Errorf("ledger: calldata for the log is 1 to %d bytes of UTF-8", maxCalldata)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	f, err := os.OpenFile(l.path, os.O_RDWR|os.O_CREATE, 0o644)
	if err != nil {
		return Receipt{}, fmt.Errorf("ledger: %w", err)
	}
	if err := errors.Join(l.append(f, string(calldata)), f.Sync(), f.Close()); err != nil {
		return Receipt{}, fmt.Errorf("ledger: %s: %w", l.path, err)
	}
	// Best effort: not every system can sync a directory.
	if dir, err := os.Open(filepath.Dir(l.path)); err == nil {
		_, _ = dir.Sync(), dir.Close()
	}
	return l.last.Receipt, nil
}

func (l *Log) append(f *os.File, calldata string) error {
	end, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	if end < l.size {
		return errors.New("the anchor log has lost lines")
	}
	// Take in what an earlier owner of the file wrote since it was read.
	last, more, err := walk(io.NewSectionReader(f, l.size, end-l.size), l.last, 0)
	if err != nil {
		return err
	}
	l.last, l.size = last, l.size+more
	if l.last.Calldata == calldata {
		return nil
	}
	line := l.last.next(calldata)
	text, err := json.Marshal(line)
	if err != nil {
		return err
	}
	if err := f.Truncate(l.size); err != nil {
		return err
	}
	n, err := f.WriteAt(append(text, '\n'), l.size)
	if err != nil {
		return err
	}
	l.last, l.size = line, l.size+int64(n)
	return nil
}

// Transaction returns the line that a receipt names, after checking all before it.
func (l *Log) Transaction(ctx context.Context, receipt Receipt) (anchor.Transaction, error) {
	if err := ctx.Err(); err != nil {
		return anchor.Transaction{}, err
	}
	f, err := os.Open(l.path)
	if err != nil {
		return anchor.Transaction{}, fmt.Errorf("ledger: %w", err)
	}
	defer f.Close()
	line, _, err := walk(f, logLine{}, receipt.Block)
	if err != nil {
		return anchor.Transaction{}, fmt.Errorf("ledger: %s: %w", l.path, err)
	}
	if line.Block == 0 || line.Receipt != receipt {
		return anchor.Transaction{}, fmt.Errorf("%w at line %d of the log", ErrNotFound, receipt.Block)
	}
	return anchor.Transaction{From: NoSender, Input: "0x" + hex.EncodeToString([]byte(line.Calldata))}, nil
}
