package ratings

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

func (o Options) parse(cells row) (r rating, err error) {
	for role, cell := range cells {
		if cell == "" {
			return r, fmt.Errorf("%s is missing", roleMeanings[role])
		}
		if !utf8.ValidString(cell) {
			return r, fmt.Errorf("%s is not valid UTF-8: save the file as UTF-8", quote(cell))
		}
	}
	r.from, r.to = cells[roleFrom], cells[roleTo]
	for _, name := range []string{r.from, r.to} {
		if err := checkName(name); err != nil {
			return r, err
		}
	}
	if r.value, err = o.parseRating(cells[roleRating]); err != nil {
		return r, err
	}
	r.at, err = o.parseTime(cells[roleTime])
	return r, err
}

var roundedNumber = regexp.MustCompile(`^\d([.,]\d+)?[eE]\+\d+$`)

// isMissing knows what databases, spreadsheets and statistics programs write for no value.
func isMissing(cell string) bool {
	return slices.Contains([]string{"", "NULL", "null", `\N`, "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "None", "-"}, cell)
}

// checkName refuses what would merge several agents into one.
func checkName(name string) error {
	if isMissing(name) {
		return fmt.Errorf("the agent %s stands for a missing value: name the agent, or delete the row", quote(name))
	}
	if strings.Contains(name, "+") && roundedNumber.MatchString(name) {
		return fmt.Errorf("the agent %s is a number that a spreadsheet has rounded: export the column as text", quote(name))
	}
	return nil
}

// parseNumber takes a decimal number, and none of Go's other forms.
func parseNumber(text string) (float64, bool) {
	text = strings.Replace(text, "\u2212", "-", 1) // the minus sign of typesetting
	value, err := strconv.ParseFloat(text, 64)
	return value, err == nil && strings.Trim(text, "0123456789+-.eE") == "" && math.Abs(value) < 1e15
}

func (o Options) parseRating(cell string) (float64, error) {
	value, ok := parseNumber(strings.Replace(cell, ",", ".", 1))
	switch {
	case !ok:
		return 0, fmt.Errorf("the rating %s is not a plain number", quote(cell))
	case o.DecimalComma && strings.Contains(cell, "."):
		return 0, fmt.Errorf("the rating %s has a point, although --decimal-comma was given", quote(cell))
	case !o.DecimalComma && strings.Contains(cell, ","):
		return 0, fmt.Errorf("the rating %s has a comma: pass --decimal-comma if it means %v", quote(cell), value)
	}
	return value, nil
}

// These are the layouts of a time's three parts. Go takes a fraction after any seconds.
var (
	plainDates = []string{"2006-1-2", "2006/1/2", "2006.1.2", "2 Jan 2006", "2-Jan-2006", "2 January 2006", "Jan 2, 2006", "January 2, 2006"}
	dayFirst   = []string{"2/1/2006", "2.1.2006", "2-1-2006"}
	monthFirst = []string{"1/2/2006", "1.2.2006", "1-2-2006"}
	clocks     = []string{"15:04:05", "15:04", "3:04:05 PM", "3:04 PM"}
	offsets    = []string{"Z07:00", "Z0700", "Z07"}

	timeParts = regexp.MustCompile(`^(.+?)(?:,?[T ](\d\d?:[\d:.,]+(?: [AP]M)?) ?(Z|UTC|GMT|[+-][\d:]+)?)?$`)
)

func (o Options) parseTime(cell string) (time.Time, error) {
	if t, ok := parseUnix(cell); ok {
		return t, nil
	}
	t, err := time.Parse(time.RFC3339, cell)
	if err != nil {
		t, err = o.parseCalendarTime(cell)
	}
	if err == nil && (t.Year() < 1971 || t.Year() > 9000) {
		// Programs write such dates where they have none.
		err = fmt.Errorf("the time %s is in the year %d, which cannot be meant", quote(cell), t.Year())
	}
	return t, err
}

// parseUnix takes seconds, milliseconds, microseconds or nanoseconds. Between the years
// 1990 and 2100 the size of a number tells its unit. Other numbers are more likely a
// spreadsheet's days, a date such as 20260131, or the end of a file that was cut short.
func parseUnix(cell string) (time.Time, bool) {
	const year1990, year2100 = 631152000, 4102444800
	cell = strings.Replace(cell, ",", ".", 1)
	n, err := strconv.ParseFloat(cell, 64)
	if err != nil || strings.Trim(cell, "0123456789.") != "" {
		return time.Time{}, false
	}
	for _, perSecond := range []float64{1, 1e3, 1e6, 1e9} {
		if seconds := n / perSecond; seconds >= year1990 && seconds < year2100 {
			return time.UnixMicro(int64(math.Round(seconds * 1e6))), true
		}
	}
	return time.Time{}, false
}

func (o Options) parseCalendarTime(cell string) (time.Time, error) {
	unknown := func() error {
		return fmt.Errorf("the time %s is not understood: want Unix time since 1990, or a date with a four-digit year such as 2026-01-31T12:00:00Z", quote(cell))
	}
	parts := timeParts.FindStringSubmatch(strings.ToUpper(strings.Join(strings.Fields(cell), " ")))
	if parts == nil {
		return time.Time{}, unknown()
	}
	date, ok := parseAny(parts[1], plainDates, o.dateLayouts)
	if !ok {
		if _, other := parseAny(parts[1], dayFirst, monthFirst); !other {
			return time.Time{}, unknown()
		}
		if o.dateLayouts != nil {
			return time.Time{}, fmt.Errorf("the time %s is no date in the order that --date-order gives", quote(cell))
		}
		return time.Time{}, fmt.Errorf("the time %s does not begin with its year: pass --date-order dmy if days come first, or mdy if months do", quote(cell))
	}
	clock, ok := parseAny(parts[2], clocks)
	if !ok && parts[2] != "" {
		return time.Time{}, unknown()
	}
	var zone *time.Location
	switch parts[3] {
	case "":
		zone = o.zone
	case "UTC", "GMT":
		zone = time.UTC
	default:
		offset, ok := parseAny(parts[3], offsets)
		if !ok {
			return time.Time{}, unknown()
		}
		_, seconds := offset.Zone()
		zone = time.FixedZone("", seconds)
	}
	if zone == nil {
		return time.Time{}, fmt.Errorf("the time %s names no zone: pass --zone UTC, or a zone such as --zone Europe/Berlin", quote(cell))
	}
	return time.Date(date.Year(), date.Month(), date.Day(), clock.Hour(), clock.Minute(), clock.Second(), clock.Nanosecond(), zone), nil
}

func parseAny(text string, layouts ...[]string) (time.Time, bool) {
	for _, group := range layouts {
		for _, layout := range group {
			if t, err := time.Parse(layout, text); err == nil {
				return t, true
			}
		}
	}
	return time.Time{}, false
}

// quote shows the file's text in a message, escaped and cut short.
func quote(text string) string {
	const limit = 60
	if len(text) > limit {
		return strconv.Quote(text[:limit]) + "..."
	}
	return strconv.Quote(text)
}
