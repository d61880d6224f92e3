package moltrust

import (
	"errors"
	"fmt"

	"github.com/gowebpki/jcs"

	"github.com/molt-go/molt/internal/strictjson"
)

// MaxArtifactBytes is the size of the largest JSON document that this module
// signs or reads.
const MaxArtifactBytes = 1 << 20

// Canonicalize returns the RFC 8785 form of a JSON value: the bytes that
// MolTrust signs and hashes. It refuses duplicate members, invalid UTF-8,
// trailing text, more than 64 levels and more than [MaxArtifactBytes].
func Canonicalize(data []byte) ([]byte, error) {
	if len(data) > MaxArtifactBytes {
		return nil, errTooLarge()
	}
	if err := strictjson.Check(data); err != nil {
		if e := (*strictjson.Error)(nil); errors.As(err, &e) {
			return nil, &Error{Kind: ErrMalformed, Member: e.Path, Err: errors.New(e.Reason)}
		}
		return nil, &Error{Kind: ErrMalformed, Err: err}
	}
	canonical, err := jcs.Transform(data)
	if err != nil {
		return nil, &Error{Kind: ErrMalformed, Err: err}
	}
	if len(canonical) > MaxArtifactBytes { // numbers such as 1e20 grow
		return nil, errTooLarge()
	}
	return canonical, nil
}

func errTooLarge() error {
	return &Error{Kind: ErrMalformed, Err: fmt.Errorf("larger than %d bytes", MaxArtifactBytes)}
}
