package eth

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"slices"
)

const dynamicFeeType = 2

// A Transaction is one of EIP-1559 that moves no ether and has no access list.
type Transaction struct {
	ChainID, Nonce, Gas uint64
	Fees
	// To is nil to create a contract.
	To   *Address
	Data []byte
}

// Fees are what a transaction offers for each unit of gas, in wei.
type Fees struct {
	Tip uint64 `json:"tip"`
	Max uint64 `json:"max"`
}

// Sign returns the bytes for eth_sendRawTransaction. Their hash names the transaction.
func (t Transaction) Sign(ctx context.Context, signer Signer) ([]byte, error) {
	var to []byte
	if t.To != nil {
		to = t.To[:]
	}
	const value = 0
	accessList := rlpList()
	fields := slices.Concat(
		rlpNumber(t.ChainID), rlpNumber(t.Nonce), rlpNumber(t.Tip), rlpNumber(t.Max), rlpNumber(t.Gas),
		rlpBytes(to), rlpNumber(value), rlpBytes(t.Data), accessList,
	)
	signature, err := Sign(ctx, signer, Keccak([]byte{dynamicFeeType}, rlpList(fields)))
	if err != nil {
		return nil, fmt.Errorf("signing a transaction: %w", err)
	}
	parity := rlpNumber(uint64(signature[64] - recoveryOffset))
	r, s := rlpBytes(trimZeros(signature[:32])), rlpBytes(trimZeros(signature[32:64]))
	return append([]byte{dynamicFeeType}, rlpList(fields, parity, r, s)...), nil
}

func trimZeros(number []byte) []byte { return bytes.TrimLeft(number, "\x00") }

func bigEndian(n uint64) []byte { return trimZeros(binary.BigEndian.AppendUint64(nil, n)) }

func rlpNumber(n uint64) []byte { return rlpBytes(bigEndian(n)) }

func rlpBytes(data []byte) []byte {
	if len(data) == 1 && data[0] < 0x80 {
		return data
	}
	return rlpItem(0x80, data)
}

func rlpList(items ...[]byte) []byte { return rlpItem(0xc0, slices.Concat(items...)) }

func rlpItem(kind byte, content []byte) []byte {
	const maxShort = 55
	if len(content) <= maxShort {
		return append([]byte{kind + byte(len(content))}, content...)
	}
	length := bigEndian(uint64(len(content)))
	return slices.Concat([]byte{kind + maxShort + byte(len(length))}, length, content)
}
