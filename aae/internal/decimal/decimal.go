// Package decimal compares non-negative decimal numbers exactly, as text.
// Begin with [Parse].
package decimal

import (
	"cmp"
	"math/big"
	"strconv"
	"strings"
)

// MaxBytes is the length of the longest number.
const MaxBytes = 100

// A Number is a parsed decimal. The zero value is 0.
type Number struct {
	whole    string // without leading zeros
	fraction string // without trailing zeros
}

// Parse reads digits with an optional point between them. It does not allocate.
func Parse(s string) (n Number, ok bool) {
	if s == "" || len(s) > MaxBytes {
		return Number{}, false
	}
	n.whole = s
	for i := range len(s) {
		switch c := s[i]; {
		case '0' <= c && c <= '9':
		case c == '.' && n.fraction == "" && i > 0 && i < len(s)-1:
			n.whole, n.fraction = s[:i], s[i+1:]
		default:
			return Number{}, false
		}
	}
	for n.whole != "" && n.whole[0] == '0' {
		n.whole = n.whole[1:]
	}
	for n.fraction != "" && n.fraction[len(n.fraction)-1] == '0' {
		n.fraction = n.fraction[:len(n.fraction)-1]
	}
	return n, true
}

// ParseJSON reads a non-negative JSON number, which may have an exponent.
func ParseJSON(s string) (Number, bool) {
	i := strings.IndexAny(s, "eE")
	if i < 0 {
		return Parse(s)
	}
	n, ok := Parse(s[:i])
	shift, err := strconv.Atoi(s[i+1:])
	if !ok || err != nil || shift < -MaxBytes || shift > MaxBytes {
		return Number{}, false
	}
	zeros := strings.Repeat("0", MaxBytes+1)
	digits, point := zeros+n.whole+n.fraction+zeros, len(zeros)+len(n.whole)+shift
	return Parse(Number{strings.TrimLeft(digits[:point], "0"), strings.TrimRight(digits[point:], "0")}.String())
}

// Compare returns -1, 0 or 1 as n is less than, equal to or greater than m.
func (n Number) Compare(m Number) int {
	if c := cmp.Compare(len(n.whole), len(m.whole)); c != 0 {
		return c
	}
	if c := strings.Compare(n.whole, m.whole); c != 0 {
		return c
	}
	return strings.Compare(n.fraction, m.fraction)
}

// String returns the shortest plain spelling.
func (n Number) String() string {
	if n.fraction == "" {
		return cmp.Or(n.whole, "0")
	}
	return cmp.Or(n.whole, "0") + "." + n.fraction
}

// Int returns n if it is a whole number from 0 to limit.
func (n Number) Int(limit int) (int, bool) {
	i, err := strconv.Atoi(n.String())
	return i, err == nil && i <= limit
}

// Canonical reports whether RFC 8785 keeps n's value. It writes numbers as
// doubles, so a signature over it covers no digit that a double cannot hold.
func (n Number) Canonical() bool {
	s := n.String()
	f, err := strconv.ParseFloat(s, 64)
	return err == nil && strconv.FormatFloat(f, 'f', -1, 64) == s
}

// Distance returns the absolute difference between n and m.
func (n Number) Distance(m Number) Number {
	a := n.Rat()
	return FromRat(a.Abs(a.Sub(a, m.Rat())))
}

// Rat returns n as a new fraction.
func (n Number) Rat() *big.Rat {
	r, _ := new(big.Rat).SetString(n.String()) // a Number always parses
	return r
}

// FromRat returns a sum or difference of numbers, which is not negative.
func FromRat(r *big.Rat) Number {
	whole, fraction, _ := strings.Cut(r.FloatString(MaxBytes), ".")
	return Number{strings.TrimLeft(whole, "0"), strings.TrimRight(fraction, "0")}
}

// Covers reports whether a + b is at most n. It does not allocate.
func (n Number) Covers(a, b Number) bool {
	lowest := -max(len(n.fraction), len(a.fraction), len(b.fraction))
	borrowed := 0
	for power := lowest; power < max(len(n.whole), len(a.whole), len(b.whole)); power++ {
		lacking := a.digit(power) + b.digit(power) + borrowed - n.digit(power)
		borrowed = (lacking + 9) / 10
	}
	return borrowed == 0
}

// digit returns the digit that counts the given power of ten.
func (n Number) digit(power int) int {
	switch {
	case power >= len(n.whole) || -power > len(n.fraction):
		return 0
	case power >= 0:
		return int(n.whole[len(n.whole)-1-power] - '0')
	}
	return int(n.fraction[-power-1] - '0')
}
