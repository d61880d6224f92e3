package ratings

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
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
	start     int        // the line of the header, or else of the first row
	header    []string   // nil if there is none
	width     int        // how many columns may have text in them
	fields    int        // how many cells the line start has, with the empty ones at its end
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

func isColumnNumber(given string) bool {
	_, err := strconv.Atoi(given)
	return err == nil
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
		if given != "" && isNamedHeader(given, name) || given == "" && isUsualHeader(role, name) {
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

// isNamedHeader also finds the first column of a header that is written as a comment.
func isNamedHeader(given, name string) bool {
	return strings.EqualFold(name, given) || strings.EqualFold(strings.TrimLeft(name, "#% "), given)
}

// isUsualHeader takes "Rater ID" and "rater_did" as well as "rater".
func isUsualHeader(role int, name string) bool {
	word := strings.Join(strings.FieldsFunc(strings.ToLower(name), func(r rune) bool { return !unicode.IsLetter(r) }), "")
	return slices.ContainsFunc(usualHeaders[role], func(usual string) bool {
		return word == usual || role <= roleTo && (word == usual+"id" || word == usual+"did")
	})
}
