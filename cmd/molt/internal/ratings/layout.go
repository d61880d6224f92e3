package ratings

import (
	"encoding/csv"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/molt-go/molt/moltrust/score"
)

// A role is what a column is for. This is also their order in a file without a header.
const (
	roleFrom = iota
	roleTo
	roleRating
	roleTime
	roles
)

// A row holds one text for each role.
type row [roles]string

var (
	roleNames    = row{"from", "to", "rating", "time"}
	roleMeanings = row{"the agent who rates", "the agent who is rated", "the rating", "the time"}

	// usualHeaders lacks the members of an endorsement, whose weight is no rating.
	usualHeaders = [roles][]string{
		roleFrom:   {"from", "source", "src", "rater", "reviewer", "truster", "trustor"},
		roleTo:     {"to", "target", "dst", "ratee", "rated", "reviewee", "trustee"},
		roleRating: {"rating", "weight", "score", "stars"},
		roleTime:   {"time", "timestamp", "date", "datetime", "createdat", "ratedat"},
	}
)

// A layout says where a file keeps its ratings.
type layout struct {
	separator rune
	start     int      // the line of the header, or else of the first row
	header    []string // nil if there is none
	width     int
	column    [roles]int // from 0
}

func (l layout) String() string {
	var used []string
	for role, column := range l.column {
		name := "column " + strconv.Itoa(column+1)
		if l.header != nil {
			name = quote(l.header[column])
		}
		used = append(used, roleNames[role]+"="+name)
	}
	text := "There is no header, so: "
	if l.header != nil {
		text = fmt.Sprintf("By the header on line %d: ", l.start)
	}
	text += strings.Join(used, ", ") + "."
	if l.width > roles {
		text += fmt.Sprintf(" Other columns, which are ignored: %d.", l.width-roles)
	}
	return text + " --columns changes that."
}

// findLayout looks at the start of a file. A title may stand above a header. Above
// rows without a header only comments may, since anything else could be a broken row.
func findLayout(head string, given row) (layout, error) {
	var first layout
	var firstCells []string
	number := 0
	for line := range strings.Lines(head) {
		number++
		separator, cells := splitLine(line)
		l := layout{separator: separator, start: number, width: len(cells)}
		if !isData(cells) {
			l.header = cells
			if l.assign(given) == nil {
				return l, nil
			}
		}
		isComment := strings.HasPrefix(line, "#") || strings.HasPrefix(line, "%") || strings.HasPrefix(line, "sep=")
		if len(cells) == 0 || isComment && !isData(cells) {
			continue
		}
		if first.start == 0 || len(cells) >= roles && l.header != nil {
			first, firstCells = l, cells
		}
		if len(cells) >= roles || isData(cells) {
			break
		}
	}
	if first.start == 0 {
		return first, errEmpty
	}
	err := first.assign(given)
	if first.width < roles {
		err = fmt.Errorf("%s is neither JSON nor a row of ratings, which has four columns (who rates, who is rated, the rating, the time) "+
			"between commas, semicolons or tabs", quote(strings.Join(firstCells, string(first.separator))))
	}
	if err != nil {
		return first, &score.LineError{Line: first.start, Err: err}
	}
	return first, nil
}

// splitLine tries the comma last, since it also stands in numbers and names.
func splitLine(line string) (separator rune, cells []string) {
	for _, candidate := range "\t;|," {
		fields, err := newCSVReader(strings.NewReader(line), candidate).Read()
		if errors.Is(err, csv.ErrQuote) && len(fields) >= roles {
			fields = append(fields, "...") // a later cell goes on in the next line
		}
		fields = trimCells(fields)
		if len(fields) >= roles {
			return candidate, fields
		}
		if strings.ContainsRune(line, candidate) || cells == nil && separator == 0 {
			separator, cells = candidate, fields
		}
	}
	return separator, cells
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

var numberOrDate = regexp.MustCompile(`^[-+\x{2212}]?[.,]?\d[-+\d.,:/ TZ]*$`)

// isData tells a row of ratings, even a broken one, from a header or a title.
func isData(cells []string) bool {
	return len(cells) >= roles-1 && slices.ContainsFunc(cells, numberOrDate.MatchString)
}

// assign finds the column of each role.
func (l *layout) assign(given row) error {
	for role := range roles {
		column, err := l.find(role, given[role])
		if err != nil {
			return err
		}
		if other := slices.Index(l.column[:role], column); other >= 0 {
			return fmt.Errorf("column %d cannot be both %s and %s: name both in --columns", column+1, roleMeanings[other], roleMeanings[role])
		}
		l.column[role] = column
	}
	return nil
}

func (l *layout) find(role int, given string) (int, error) {
	if number, err := strconv.Atoi(given); err == nil {
		if number < 1 || number > l.width {
			return 0, fmt.Errorf("--columns names column %d, but the columns are 1 to %d", number, l.width)
		}
		return number - 1, nil
	}
	if l.header == nil {
		if given != "" || l.width != roles {
			return 0, fmt.Errorf("there are %d columns and no header: give their numbers, such as --columns from=1,to=2,rating=3,time=4", l.width)
		}
		return role, nil
	}
	var found []int
	for column, name := range l.header {
		if given != "" && strings.EqualFold(name, given) || given == "" && isUsualHeader(role, name) {
			found = append(found, column)
		}
	}
	switch {
	case len(found) == 1:
		return found[0], nil
	case len(found) > 1:
		return 0, fmt.Errorf("both %s and %s could be %s: choose with --columns %s=%d", quote(l.header[found[0]]), quote(l.header[found[1]]),
			roleMeanings[role], roleNames[role], found[0]+1)
	case given != "":
		return 0, fmt.Errorf("the header %s has no column %s", quote(strings.Join(l.header, ", ")), quote(given))
	}
	return 0, fmt.Errorf("the header %s does not say which column is %s: name it with --columns %s=NAME",
		quote(strings.Join(l.header, ", ")), roleMeanings[role], roleNames[role])
}

// isUsualHeader takes "Rater ID" and "rater_did" as well as "rater".
func isUsualHeader(role int, name string) bool {
	word := strings.Join(strings.FieldsFunc(strings.ToLower(name), func(r rune) bool { return !unicode.IsLetter(r) }), "")
	return slices.ContainsFunc(usualHeaders[role], func(usual string) bool {
		return word == usual || role <= roleTo && (word == usual+"id" || word == usual+"did")
	})
}
