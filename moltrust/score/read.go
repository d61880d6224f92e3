package score

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/molt-go/molt/internal/textfile"
	"github.com/molt-go/molt/moltrust/internal/fault"
)

const maxLineBytes = 1 << 18

func errLongLine() error {
	return fault.Malformed("", "longer than %d KiB: want one JSON object on each line", maxLineBytes>>10)
}

// A LineError says at which line reading stopped, and why.
type LineError struct {
	Line int // from 1
	Err  error
}

// Error returns "line N: cause".
func (e *LineError) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Err) }

// Unwrap returns the cause.
func (e *LineError) Unwrap() error { return e.Err }

// Read makes a graph from a stream of evidence: one JSON object a line, or one JSON
// array of such objects. An object has a "kind" of endorsement, interaction, bootstrap,
// import or violation, and the members in the JSON tags of that type. Unknown members
// are skipped, unless they are a known one in another style, such as "singleSig". A
// byte-order mark, UTF-16, CRLF and blank lines are fine.
//
// The first bad line ends the reading with a [*LineError], and no graph. So does an
// array that is cut short. A stream without evidence gives an empty graph.
func Read(r io.Reader) (*Graph, error) {
	if r == nil {
		return nil, errors.New("score: Read of a nil reader")
	}
	start := arrayReader{in: bufio.NewReader(textfile.NewReader(r)), line: 1}
	switch first, err := start.next(); {
	case errors.Is(err, io.EOF):
		return new(Graph), nil
	case err != nil:
		return nil, &LineError{start.line, err}
	case first == '[':
		return start.read()
	}
	_ = start.in.UnreadByte() // it cannot fail after a ReadByte
	return readLines(start.in, start.line-1)
}

// readLines reads the rest of a stream, of which some blank lines may have been read.
func readLines(r io.Reader, blankLines int) (*Graph, error) {
	in := bufio.NewScanner(r)
	in.Buffer(make([]byte, maxLineBytes), maxLineBytes)
	in.Split(func(data []byte, atEOF bool) (int, []byte, error) {
		n := bytes.LastIndexByte(data, '\n') + 1
		if atEOF && in.Err() == nil {
			n = len(data)
		}
		if n == 0 {
			return 0, nil, nil
		}
		return n, data[:n], nil
	})
	l := loader{graph: new(Graph), batch: make([]record, 0, batchSize), lines: blankLines}
	for in.Scan() {
		if err := l.load(in.Bytes()); err != nil {
			return nil, &LineError{l.lines, err}
		}
	}
	if err := in.Err(); errors.Is(err, bufio.ErrTooLong) {
		return nil, &LineError{l.lines + 1, errLongLine()}
	} else if err != nil {
		return nil, &LineError{l.lines + 1, err}
	}
	return l.graph, nil
}

// batchSize is how many records are stored at a time; see names.warm.
const batchSize = 64

type loader struct {
	graph *Graph
	batch []record
	lines int
}

// load adds a block of whole lines.
func (l *loader) load(block []byte) error {
	for line := range bytes.Lines(block) {
		l.lines++
		// Joining files leaves their byte-order marks at the starts of lines.
		line = trimSpace(bytes.TrimPrefix(bytes.TrimSuffix(line, []byte("\n")), []byte("\ufeff")))
		if len(line) == 0 {
			continue
		}
		if l.graph.size()+len(l.batch) == maxRecords {
			return errGraphFull
		}
		l.batch = l.batch[:len(l.batch)+1]
		if err := l.batch[len(l.batch)-1].parse(line); err != nil {
			return err
		}
		if len(l.batch) == batchSize {
			l.flush()
		}
	}
	l.flush() // the records point into block
	return nil
}

func (l *loader) flush() {
	l.graph.agents.warm(l.batch)
	for i := range l.batch {
		l.graph.add(&l.batch[i])
	}
	l.batch = l.batch[:0]
}
