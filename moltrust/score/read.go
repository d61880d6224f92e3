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

// Read makes a graph from a stream of evidence, one JSON object a line. An object
// has a "kind" of endorsement, interaction, bootstrap, import or violation, and the
// members in the JSON tags of that type. Unknown members are skipped, unless they
// are a known one misspelled. A byte-order mark, UTF-16, CRLF and blank lines are fine.
//
// The first bad line ends the reading with a [*LineError], and no graph.
func Read(r io.Reader) (*Graph, error) {
	if r == nil {
		return nil, errors.New("score: Read of a nil reader")
	}
	in := bufio.NewReaderSize(textfile.NewReader(r), maxLineBytes)
	g := new(Graph)
	for number := 1; ; number++ {
		line, err := in.ReadSlice('\n')
		last := errors.Is(err, io.EOF)
		if errors.Is(err, bufio.ErrBufferFull) {
			err = errLongLine()
		} else if err == nil || last {
			err = g.addLine(line)
		}
		if err != nil {
			return nil, &LineError{number, err}
		}
		if last {
			return g, nil
		}
	}
}

func (g *Graph) addLine(line []byte) error {
	// Joining files leaves their byte-order marks at the starts of lines.
	line = trimSpace(bytes.TrimPrefix(bytes.TrimSuffix(line, []byte("\n")), []byte("\ufeff")))
	if len(line) == 0 {
		return nil
	}
	if g.size() == maxRecords {
		return errGraphFull
	}
	var r record
	if err := r.parse(line); err != nil {
		return err
	}
	g.add(&r)
	return nil
}
