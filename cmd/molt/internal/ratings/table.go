package ratings

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
)

const (
	// maxRowBytes is about the most that a row may have, since encoding/csv has no limit.
	maxRowBytes = 256 << 10
	// headBytes is how far into a file the header or first row is looked for.
	headBytes = 64 << 10
)

// A table reads the rows of a CSV.
type table struct {
	layout
	line      int // on which the latest row begins
	rowFields int // how many cells that row has, with the empty ones at its end

	source *source
	rows   *csv.Reader
}

func openTable(text io.Reader, columns row) (*table, error) {
	head, err := io.ReadAll(io.LimitReader(text, headBytes))
	if err != nil {
		return nil, err
	}
	s := &source{text: bytes.NewReader(head), left: headBytes + maxRowBytes}
	if len(head) == headBytes {
		s.text = io.MultiReader(s.text, text)
	}
	if bytes.IndexByte(head, '\n') < 0 {
		s.bareCR = true
		replaceCR(head)
	}
	l, err := findLayout(string(head), columns)
	if err != nil {
		return nil, err
	}
	in := bufio.NewReader(s)
	for range l.start - 1 {
		_, _ = in.ReadString('\n') // these lines are in the head
	}
	return &table{layout: l, line: l.start, source: s, rows: newCSVReader(in, l.separator)}, nil
}

func newCSVReader(r io.Reader, separator rune) *csv.Reader {
	rows := csv.NewReader(r)
	rows.Comma = separator
	rows.FieldsPerRecord = -1
	rows.ReuseRecord = true
	rows.TrimLeadingSpace = separator != '\t' // which would swallow empty cells
	return rows
}

// next returns the next row of ratings, or [io.EOF].
func (t *table) next() (picked row, err error) {
	cells, err := t.nextCells()
	// Joining files repeats their header.
	for err == nil && (len(cells) == 0 || t.header != nil && (t.line == t.start || slices.Equal(cells, t.header))) {
		cells, err = t.nextCells()
	}
	if err != nil {
		return picked, err
	}
	if err := t.checkWidth(cells); err != nil {
		return picked, err
	}
	for role, column := range t.column {
		if column >= len(cells) {
			return picked, fmt.Errorf("%s is missing: the row ends after column %d, with %s", roleMeanings[role], len(cells), quote(cells[len(cells)-1]))
		}
		picked[role] = cells[column]
	}
	return picked, nil
}

// checkWidth refuses a row whose cells a stray separator may have shifted.
func (t *table) checkWidth(cells []string) error {
	const tooWide = "there are %d columns, but line %d has %d: put a cell that holds %q in double quotes"
	switch {
	case len(cells) > t.width:
		// A header may leave its last columns unnamed, but shifted cells land there too.
		return fmt.Errorf(tooWide, len(cells), t.start, t.width, t.separator)
	case t.rowFields > t.fields && len(cells) > slices.Max(t.column[:])+1:
		// A shifted cell may stand in an ignored column, whose own empty cell has been pushed out.
		return fmt.Errorf(tooWide, t.rowFields, t.start, t.fields, t.separator)
	}
	return nil
}

func (t *table) nextCells() ([]string, error) {
	t.source.left = maxRowBytes
	cells, err := t.rows.Read()
	if syntax := (*csv.ParseError)(nil); errors.As(err, &syntax) {
		t.line = t.start - 1 + syntax.StartLine
		if t.source.failure != nil {
			return nil, t.source.failure // which is what broke the row
		}
		return nil, errors.New(`a double quote is out of place or never closed: a cell that holds one is written as "a ""b"" c"`)
	}
	if len(cells) > 0 {
		line, _ := t.rows.FieldPos(0)
		t.line = t.start - 1 + line
	} else {
		t.line++ // the text has ended or failed before a whole cell
	}
	t.rowFields = len(cells)
	return trimCells(cells), err
}

// A source bounds what one row may read, and mends the line ends of old Macs.
type source struct {
	text    io.Reader
	left    int
	bareCR  bool
	failure error
}

func (s *source) Read(p []byte) (int, error) {
	if s.left <= 0 {
		s.failure = fmt.Errorf("the row is longer than %d KiB, or a double quote is never closed", maxRowBytes>>10)
	}
	if s.failure != nil {
		return 0, s.failure
	}
	n, err := s.text.Read(p)
	s.left -= n
	if s.bareCR {
		replaceCR(p[:n])
	}
	if !errors.Is(err, io.EOF) {
		s.failure = err
	}
	return n, err
}

func replaceCR(text []byte) {
	for i, c := range text {
		if c == '\r' {
			text[i] = '\n'
		}
	}
}
