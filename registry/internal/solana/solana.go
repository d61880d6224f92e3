// Package solana reads who pays in a Solana transaction. It checks no signature.
package solana

import (
	"errors"
	"slices"

	"github.com/mr-tron/base58"
)

const (
	keySize       = 32
	signatureSize = 64
	// maxSize is above what the network takes.
	maxSize = 4096

	versionZero = 0x80

	tokenProgram     = "TokenkegQfeZyiNwAJbNbGKPFXCWuBvf9Ss623VQ5DA"
	token2022Program = "TokenzQdBNbLqP5VEhdkAS6EPFLC1PHnBqCXEpPxuEb"
	systemProgram    = "11111111111111111111111111111111"
)

var errMalformed = errors.New("it is not a Solana transaction, legacy or of version 0")

// Payers returns the signers whose money a transaction may move. The first signer
// pays the network's fee and is as a rule the facilitator, so it counts only if
// it signs alone, or is the authority of a transfer.
func Payers(transaction []byte) ([]string, error) {
	if len(transaction) > maxSize {
		return nil, errMalformed
	}
	r := &reader{rest: transaction}
	signatures := r.length()
	r.take(signatures * signatureSize)
	signers := r.byte()
	if signers == versionZero {
		signers = r.byte()
	}
	r.take(2) // how many accounts are only read
	keys := r.take(r.length() * keySize)
	r.take(keySize) // a recent block's hash
	if r.failed || signers == 0 || signers != signatures || signers*keySize > len(keys) {
		return nil, errMalformed
	}
	var accounts []string
	for key := range slices.Chunk(keys, keySize) {
		accounts = append(accounts, base58.Encode(key))
	}

	firstPays := signers == 1
	for n := r.length(); n > 0; n-- {
		program := r.byte()
		arguments := r.take(r.length())
		data := r.take(r.length())
		if r.failed || program >= len(accounts) {
			return nil, errMalformed
		}
		at := authority(accounts[program], data)
		firstPays = firstPays || at >= 0 && at < len(arguments) && arguments[at] == 0
	}
	switch {
	case r.failed:
		return nil, errMalformed
	case firstPays:
		return accounts[:signers], nil
	}
	return accounts[1:signers], nil
}

// authority returns which of a transfer's accounts authorizes it, or -1 for any other instruction.
func authority(program string, data []byte) int {
	const systemTransfer, tokenTransfer, tokenTransferChecked = 2, 3, 12
	isToken := program == tokenProgram || program == token2022Program
	switch {
	case len(data) == 0:
		return -1
	case program == systemProgram && data[0] == systemTransfer:
		return 0
	case isToken && data[0] == tokenTransfer:
		return 2
	case isToken && data[0] == tokenTransferChecked:
		return 3
	}
	return -1
}

// A reader gives nothing and zeros once it has failed.
type reader struct {
	rest   []byte
	failed bool
}

func (r *reader) take(n int) []byte {
	if r.failed || n > len(r.rest) {
		r.failed = true
		return nil
	}
	taken := r.rest[:n]
	r.rest = r.rest[n:]
	return taken
}

func (r *reader) byte() int {
	if taken := r.take(1); len(taken) == 1 {
		return int(taken[0])
	}
	return 0
}

// length reads a count of seven bits a byte. Two bytes are enough within maxSize.
func (r *reader) length() int {
	low := r.byte()
	if low < 0x80 {
		return low
	}
	return low&0x7f | r.byte()<<7
}
