// Package eth speaks to Ethereum-compatible chains: their encodings, a node's
// JSON-RPC, finality, and sending a transaction until it is in a block. It knows
// nothing of MolTrust. Begin with [New].
package eth

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math/big"
	"strconv"
	"strings"

	"golang.org/x/crypto/sha3"
)

// An Address names a wallet or a contract.
type Address [20]byte

// ParseAddress reads 0x and 40 hex digits. Digits of mixed case must carry the
// right EIP-55 checksum. The error never repeats the text, which may be a key.
func ParseAddress(text string) (Address, error) {
	var a Address
	if a.UnmarshalText([]byte(text)) != nil {
		return Address{}, errors.New("an Ethereum or Base address is 0x and 40 hex digits")
	}
	digits := text[2:]
	if text != a.String() && digits != strings.ToLower(digits) && digits != strings.ToUpper(digits) {
		return Address{}, errors.New("the address fails its EIP-55 checksum")
	}
	return a, nil
}

// String spells the address with its EIP-55 checksum.
func (a Address) String() string {
	digits := []byte(hex.EncodeToString(a[:]))
	hash := Keccak(digits)
	for i, c := range digits {
		if c >= 'a' && hash[i/2]&(0x80>>(i%2*4)) != 0 {
			digits[i] = c - 'a' + 'A'
		}
	}
	return "0x" + string(digits)
}

// MarshalText is [Address.String].
func (a Address) MarshalText() ([]byte, error) { return []byte(a.String()), nil }

// UnmarshalText reads hex digits of any case.
func (a *Address) UnmarshalText(text []byte) error { return decodeFixed(a[:], text) }

// A Word is 32 bytes: a hash, a topic, or one value of a contract call.
type Word [32]byte

// Keccak returns Ethereum's hash of the parts, joined.
func Keccak(parts ...[]byte) Word {
	h := sha3.NewLegacyKeccak256()
	for _, part := range parts {
		h.Write(part)
	}
	return Word(h.Sum(nil))
}

// ParseWord reads 0x and 64 hex digits.
func ParseWord(text string) (Word, error) {
	var w Word
	err := w.UnmarshalText([]byte(text))
	return w, err
}

// String returns 0x and lower-case hex.
func (w Word) String() string { return Data(w[:]).String() }

// MarshalText is [Word.String].
func (w Word) MarshalText() ([]byte, error) { return []byte(w.String()), nil }

// UnmarshalText is [ParseWord].
func (w *Word) UnmarshalText(text []byte) error { return decodeFixed(w[:], text) }

func decodeFixed(into, text []byte) error {
	var data Data
	if len(text) != 2+2*len(into) || data.UnmarshalText(text) != nil {
		return errors.New("expected 0x and " + strconv.Itoa(2*len(into)) + " hex digits")
	}
	copy(into, data)
	return nil
}

// Data is bytes in Ethereum's hex form.
type Data []byte

// String returns 0x and lower-case hex.
func (d Data) String() string { return "0x" + hex.EncodeToString(d) }

// MarshalText is [Data.String].
func (d Data) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText reads 0x and pairs of hex digits.
func (d *Data) UnmarshalText(text []byte) error {
	digits, ok := bytes.CutPrefix(text, []byte("0x"))
	raw, err := hex.AppendDecode(nil, digits)
	if !ok || err != nil {
		return errors.New("data that is not 0x and hex digits")
	}
	*d = raw
	return nil
}

// A Quantity is a number in Ethereum's hex form. It has at most 63 bits, so that
// a database can hold it and the sum of two cannot overflow.
type Quantity uint64

// String returns 0x and hex digits.
func (q Quantity) String() string { return "0x" + strconv.FormatUint(uint64(q), 16) }

// MarshalText is [Quantity.String].
func (q Quantity) MarshalText() ([]byte, error) { return []byte(q.String()), nil }

// UnmarshalText reads 0x and hex digits.
func (q *Quantity) UnmarshalText(text []byte) error {
	digits, ok := bytes.CutPrefix(text, []byte("0x"))
	n, err := strconv.ParseUint(string(digits), 16, 63)
	if !ok || err != nil {
		return errors.New("a number that is not 0x and up to 63 bits in hex")
	}
	*q = Quantity(n)
	return nil
}

// ParseAmount reads a decimal such as "0.25", and returns it in the smallest
// units of a token with that many decimals.
func ParseAmount(text string, decimals int) (*big.Int, error) {
	const maxLength = 160
	whole, fraction, pointed := strings.Cut(text, ".")
	if whole == "" || pointed && fraction == "" || len(text) > maxLength || strings.Trim(whole+fraction, "0123456789") != "" {
		return nil, errors.New("an amount is digits with at most one point, such as 10 or 0.25")
	}
	fraction = strings.TrimRight(fraction, "0")
	if len(fraction) > decimals {
		return nil, errors.New("the amount has more than " + strconv.Itoa(decimals) + " decimals")
	}
	units, ok := new(big.Int).SetString(whole+fraction+strings.Repeat("0", decimals-len(fraction)), 10)
	if !ok || units.BitLen() > 256 {
		return nil, errors.New("the amount is too large")
	}
	return units, nil
}

// FormatAmount is the reverse of [ParseAmount].
func FormatAmount(units *big.Int, decimals int) string {
	digits := units.String()
	digits = strings.Repeat("0", max(0, decimals+1-len(digits))) + digits
	point := len(digits) - decimals
	return strings.TrimSuffix(digits[:point]+"."+strings.TrimRight(digits[point:], "0"), ".")
}
