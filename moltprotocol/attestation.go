package moltprotocol

import "fmt"

// An Attestation is how sure a carrier is of a caller. Higher is surer, so
// levels compare with <. The zero Attestation is below them all and prints as "".
type Attestation uint8

// The attestation levels.
const (
	AttestationC Attestation = iota + 1 // anonymous or unknown
	AttestationB                        // claims a registered number, unproven
	AttestationA                        // proved its number with a signature
)

// ParseAttestation reads "A", "B" or "C".
func ParseAttestation(text string) (Attestation, error) {
	for a := AttestationC; a <= AttestationA; a++ {
		if text == a.String() {
			return a, nil
		}
	}
	return 0, fmt.Errorf("%w attestation %.16q: want A, B or C", ErrMalformed, text)
}

func (a Attestation) String() string {
	if a > AttestationA {
		return ""
	}
	return [...]string{"", "C", "B", "A"}[a]
}

// MarshalText returns the level's letter.
func (a Attestation) MarshalText() ([]byte, error) { return []byte(a.String()), nil }

// UnmarshalText is [ParseAttestation], except that empty text gives the zero level.
func (a *Attestation) UnmarshalText(text []byte) (err error) {
	if len(text) == 0 {
		*a = 0
		return nil
	}
	*a, err = ParseAttestation(string(text))
	return err
}
