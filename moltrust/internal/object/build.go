package object

import (
	"encoding/json"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/internal/fault"
)

// Build encodes members for signing. It refuses what encoding would change.
func Build(members map[string]any) (*Object, error) {
	if err := checkValue("", members); err != nil {
		return nil, err
	}
	data, err := strictjson.Marshal(members)
	if err != nil {
		return nil, fault.At("", err)
	}
	return ParseExact(data)
}

// checkValue finds the faults that encoding/json would hide, or report without
// naming the member.
func checkValue(path string, value any) error {
	switch v := value.(type) {
	case string:
		if !utf8.ValidString(v) {
			return fault.Malformed(path, "is not valid UTF-8")
		}
	case json.RawMessage:
		if _, err := moltrust.Canonicalize(v); err != nil {
			return fault.At(path, err)
		}
		return fault.At(path, checkNumbers(string(v)))
	case []string:
		for i, s := range v {
			if err := checkValue(Index(path, i), s); err != nil {
				return err
			}
		}
	case map[string]any:
		for name, member := range v {
			if !utf8.ValidString(name) {
				return fault.Malformed(path, "has a member whose name is not valid UTF-8")
			}
			if err := checkValue(fault.Join(path, name), member); err != nil {
				return err
			}
		}
	}
	return nil
}

// Merge adds extra to members, and refuses a name that is taken or reserved.
func Merge(members map[string]any, extra map[string]json.RawMessage, reserved ...string) error {
	for name := range members {
		reserved = append(reserved, name)
	}
	for name, value := range extra {
		for _, taken := range reserved {
			if strings.EqualFold(name, taken) {
				return fault.Malformed(name, "is a standard member, and cannot be given as an extra one")
			}
		}
		members[name] = value
	}
	return nil
}

// FormatTime writes a time as artifacts hold it.
func FormatTime(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }

// ParseExact is Parse for a signer. It also refuses a number that RFC 8785
// would round, because the signature would vouch for another value.
func ParseExact(data []byte) (*Object, error) {
	o, err := Parse(data)
	if err != nil {
		return nil, err
	}
	if err := checkNumbers(string(data)); err != nil {
		return nil, err
	}
	return o, nil
}

// checkNumbers passes each number in valid JSON, without its sign, to checkExact.
func checkNumbers(text string) error {
	for i := 0; i < len(text); i++ {
		if c := text[i]; c == '"' {
			i = skipString(text, i) - 1
		} else if '0' <= c && c <= '9' {
			end := len(text) - len(strings.TrimLeft(text[i:], "0123456789.eE+-"))
			if err := checkExact(text[i:end]); err != nil {
				return err
			}
			i = end
		}
	}
	return nil
}

func checkExact(number string) error {
	canonical, err := moltrust.Canonicalize([]byte(number))
	if err != nil {
		return err
	}
	digits, exponent := decimal(number)
	if d, e := decimal(string(canonical)); d != digits || e != exponent {
		return fault.Malformed("", "the number %.40s would be signed as %s; write it as a string", number, canonical)
	}
	return nil
}

// decimal reduces an unsigned number to significant digits and a power of ten.
func decimal(number string) (digits string, exponent int) {
	mantissa, power, _ := strings.Cut(strings.ToLower(number), "e")
	whole, fraction, _ := strings.Cut(mantissa, ".")
	all := strings.TrimLeft(whole+fraction, "0")
	if digits = strings.TrimRight(all, "0"); digits == "" {
		return "", 0
	}
	exponent, _ = strconv.Atoi(power) // 0 if there is none
	return digits, exponent - len(fraction) + len(all) - len(digits)
}
