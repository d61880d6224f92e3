package ratings

import (
	"encoding/csv"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/molt-go/molt/moltrust/score"
)

// A headLine is a line at the start of a file: a title, a comment, the header or the first row.
type headLine struct {
	number    int
	separator rune
	cells     []string // without the empty ones at the end
	fields    int      // the number of cells with them
}

// findLayout looks at the start of a file. A title may stand above a header. Above
// rows without a header only comments may, since anything else could be a broken row.
func findLayout(head string, given row) (layout, error) {
	var title, comment headLine
	number := 0
	for text := range strings.Lines(head) {
		number++
		line := splitLine(text)
		line.number = number
		headed, headerErr := line.asHeader(given)
		if headerErr == nil && !holdsValues(headed, given) {
			return headed, nil
		}
		isRow := headerErr == nil || isData(line.cells)
		switch {
		case len(line.cells) == 0:
		case isRow && title.number > 0:
			return layout{}, title.tooShort()
		case isRow && len(line.cells) < roles:
			return layout{}, line.tooShort()
		case isRow && len(line.cells) == len(comment.cells):
			// A comment with a cell for each column names them, perhaps in another order.
			return comment.asHeader(given)
		case isRow:
			return line.asFirstRow(given)
		case strings.HasPrefix(text, "#") || strings.HasPrefix(text, "%") || strings.HasPrefix(text, "sep="):
			if len(line.cells) >= roles {
				comment = line
			}
		case len(line.cells) >= roles:
			return layout{}, headerErr
		case title.number == 0:
			title = line
		}
	}
	if title.number > 0 {
		return layout{}, title.tooShort()
	}
	return layout{}, errEmpty
}

func (h headLine) asHeader(given row) (layout, error) {
	l := layout{separator: h.separator, start: h.number, header: h.cells, width: len(h.cells), fields: h.fields}
	err := l.assign(given)
	return l, h.located(err)
}

func (h headLine) asFirstRow(given row) (layout, error) {
	l := layout{separator: h.separator, start: h.number, width: len(h.cells), fields: h.fields}
	if !slices.Contains(given[:], "") {
		l.width = h.fields // the last columns may be empty in this row alone
	}
	err := l.assign(given)
	return l, h.located(err)
}

func (h headLine) tooShort() error {
	return h.located(fmt.Errorf("%s is neither JSON nor a row of ratings, which has four columns (who rates, who is rated, the rating, the time) "+
		"between commas, semicolons or tabs", quote(strings.Join(h.cells, string(h.separator)))))
}

func (h headLine) located(err error) error {
	if err == nil {
		return nil
	}
	return &score.LineError{Line: h.number, Err: err}
}

// splitLine tries the comma last, since it also stands in numbers and names.
func splitLine(text string) (line headLine) {
	for _, separator := range "\t;|," {
		fields, err := newCSVReader(strings.NewReader(text), separator).Read()
		if errors.Is(err, csv.ErrQuote) && len(fields) >= roles {
			fields = append(fields, "...") // a later cell goes on in the next line
		}
		split := headLine{separator: separator, cells: trimCells(fields), fields: len(fields)}
		if len(split.cells) >= roles {
			return split
		}
		if strings.ContainsRune(text, separator) || line.separator == 0 {
			line = split
		}
	}
	return line
}

// trimCells drops the space around each cell, and the empty cells at the end.
func trimCells(cells []string) []string {
	for i, cell := range cells {
		cells[i] = strings.TrimFunc(cell, func(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' })
	}
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	return cells
}

var (
	numberOrDate = regexp.MustCompile(`^[-+\x{2212}]?[.,]?\d[-+\d.,:/ TZ]*$`)
	// likeAValue matches what begins with a number or has a year in it.
	likeAValue = regexp.MustCompile(`^[-+\x{2212}]?[.,]?\d|\d{4}`)
)

// isData tells a row of ratings, even a broken one, from a header or a title.
func isData(cells []string) bool {
	return len(cells) >= roles-1 && slices.ContainsFunc(cells, numberOrDate.MatchString)
}

// holdsValues reports whether what fits as a header is rather the first row. Any line fits
// when columns are given by number, so then its rating and its time must look like names.
func holdsValues(l layout, given row) bool {
	if !isColumnNumber(given[roleRating]) || !isColumnNumber(given[roleTime]) {
		return false
	}
	isValue := func(role int) bool {
		cell := l.header[l.column[role]]
		return isMissing(cell) || likeAValue.MatchString(cell)
	}
	return isData(l.header) || isValue(roleRating) || isValue(roleTime)
}
