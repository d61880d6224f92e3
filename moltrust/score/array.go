package score

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/molt-go/molt/moltrust/internal/fault"
)

// An arrayReader cuts one JSON array into its elements. It holds one element at
// a time, which encoding/json would do only for elements of any size.
type arrayReader struct {
	in      *bufio.Reader
	line    int // of the next byte, from 1
	element []byte
}

// read reads the array whose opening bracket has been read.
func (a *arrayReader) read() (*Graph, error) {
	graph := new(Graph)
	err := a.addTo(graph)
	if errors.Is(err, io.EOF) {
		err = fault.Malformed("", "the array is cut short: its closing ] is missing")
	}
	if err != nil {
		return nil, &LineError{a.line, err}
	}
	return graph, nil
}

func (a *arrayReader) addTo(graph *Graph) error {
	c, err := a.next()
	for n := 1; err == nil && c != ']'; n++ {
		if n > 1 {
			if c != ',' {
				return fault.Malformed("", "want a comma or ] after element %d, not %s", n-1, quote([]byte{c}))
			}
			if c, err = a.next(); err != nil {
				return err
			}
		}
		if c != '{' {
			return fault.Malformed("", "element %d of the array begins with %s, want a JSON object", n, quote([]byte{c}))
		}
		if err := a.addElement(graph); err != nil {
			return fmt.Errorf("element %d: %w", n, err)
		}
		c, err = a.next()
	}
	if err != nil {
		return err
	}
	if _, err = a.next(); errors.Is(err, io.EOF) {
		return nil
	} else if err != nil {
		return err
	}
	return fault.Malformed("", "text follows the end of the array")
}

// next returns the next byte that is not white space.
func (a *arrayReader) next() (byte, error) {
	for {
		c, err := a.in.ReadByte()
		if err != nil || !isSpace(c) {
			return c, err
		}
		if c == '\n' {
			a.line++
		}
	}
}

func isSpace(c byte) bool { return c == ' ' || c == '\t' || c == '\r' || c == '\n' }

// addElement adds the object whose opening brace has been read. After an error,
// a.line is still the line on which the object begins.
func (a *arrayReader) addElement(graph *Graph) error {
	if err := a.readElement(); err != nil {
		return err
	}
	var r record
	if err := r.parse(a.element); err != nil {
		return err
	}
	if graph.size() == maxRecords {
		return errGraphFull
	}
	graph.add(&r)
	a.line += bytes.Count(a.element, []byte("\n"))
	return nil
}

// readElement only finds the closing brace, and leaves the syntax to the parser.
func (a *arrayReader) readElement() error {
	a.element = append(a.element[:0], '{')
	inString, escaped := false, false
	for depth := 1; depth > 0; {
		c, err := a.in.ReadByte()
		if err != nil {
			return err
		}
		if len(a.element) == maxLineBytes {
			return fault.Malformed("", "longer than %d KiB", maxLineBytes>>10)
		}
		a.element = append(a.element, c)
		switch {
		case escaped:
			escaped = false
		case c == '"':
			inString = !inString
		case inString:
			escaped = c == '\\'
		case c == '{':
			depth++
		case c == '}':
			depth--
		}
	}
	return nil
}
