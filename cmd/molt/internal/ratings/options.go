package ratings

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Options say what a file cannot say of itself. Each method takes the text of a flag.
type Options struct {
	DecimalComma bool

	scale       *scale
	columns     row // for each role a header's name, a column's number or nothing
	zone        *time.Location
	dateLayouts []string // for dates that begin with a day or a month
}

// A scale may run downwards, as school grades do in some countries.
type scale struct{ worst, best float64 }

func (s scale) weight(value float64) float64 { return (value - s.worst) / (s.best - s.worst) }

func (s scale) String() string { return fmt.Sprintf("%v..%v", s.worst, s.best) }

// SetScale takes the worst and the best rating, as in "1..5".
func (o *Options) SetScale(text string) error {
	from, to, _ := strings.Cut(text, "..")
	worst, worstOK := parseNumber(from)
	best, bestOK := parseNumber(to)
	// "1...5" could be read as 1 to 0.5.
	if !worstOK || !bestOK || worst == best || strings.Contains(text, "...") {
		return errors.New("want the worst and the best rating, such as 1..5 or -10..10")
	}
	o.scale = &scale{worst, best}
	return nil
}

// SetColumns takes a list such as "from=Buyer,to=2". It may be called again for more.
func (o *Options) SetColumns(text string) error {
	for pair := range strings.SplitSeq(text, ",") {
		name, column, _ := strings.Cut(pair, "=")
		role := slices.Index(roleNames[:], strings.TrimSpace(name))
		column = strings.TrimSpace(column)
		if role < 0 || column == "" {
			return errors.New("want a header's name or a column's number for any of from, to, rating and time, such as from=Buyer,to=2")
		}
		o.columns[role] = column
	}
	return nil
}

// SetZone takes the IANA name of the zone of times that have none.
func (o *Options) SetZone(name string) error {
	zone, err := time.LoadLocation(name)
	if err != nil || name == "" {
		return errors.New("want UTC or a zone such as Europe/Berlin")
	}
	o.zone = zone
	return nil
}

// SetDateOrder takes "dmy" or "mdy".
func (o *Options) SetDateOrder(order string) error {
	switch strings.ToLower(order) {
	case "dmy":
		o.dateLayouts = dayFirst
	case "mdy":
		o.dateLayouts = monthFirst
	default:
		return errors.New("want dmy (day first) or mdy (month first)")
	}
	return nil
}
