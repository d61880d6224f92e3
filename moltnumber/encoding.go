package moltnumber

import (
	"database/sql/driver"
	"fmt"
)

// MarshalText returns the canonical form, which is empty for the zero Number.
func (n Number) MarshalText() ([]byte, error) { return []byte(n.text), nil }

// UnmarshalText is [Parse], except that empty text gives the zero Number.
func (n *Number) UnmarshalText(text []byte) (err error) {
	if len(text) == 0 {
		*n = Number{}
		return nil
	}
	*n, err = Parse(string(text))
	return err
}

// Value stores a number in SQL as text, and the zero Number as NULL.
func (n Number) Value() (driver.Value, error) {
	if n.IsZero() {
		return nil, nil
	}
	return n.text, nil
}

// Scan reads what [Number.Value] stored.
func (n *Number) Scan(src any) error {
	switch src := src.(type) {
	case nil:
		return n.UnmarshalText(nil)
	case string:
		return n.UnmarshalText([]byte(src))
	case []byte:
		return n.UnmarshalText(src)
	}
	return fmt.Errorf("%w number: cannot scan a %T", ErrMalformed, src)
}
