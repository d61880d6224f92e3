package eth

import (
	"encoding/binary"
	"errors"
	"math/big"
	"slices"
)

const wordSize = len(Word{})

// Word returns the address as an argument or topic.
func (a Address) Word() (w Word) {
	copy(w[wordSize-len(a):], a[:])
	return w
}

// Number returns n as an argument.
func Number(n uint64) (w Word) {
	binary.BigEndian.PutUint64(w[wordSize-8:], n)
	return w
}

// Amount returns n, which must fit 256 bits, as an argument.
func Amount(n *big.Int) (w Word) {
	n.FillBytes(w[:])
	return w
}

// Address reads the word as an address.
func (w Word) Address() Address { return Address(w[wordSize-len(Address{}):]) }

// Int reads the word as an unsigned number.
func (w Word) Int() *big.Int { return new(big.Int).SetBytes(w[:]) }

// Join returns the words one after another.
func Join(words ...Word) []byte {
	data := make([]byte, 0, wordSize*len(words))
	for _, w := range words {
		data = append(data, w[:]...)
	}
	return data
}

// Calldata encodes a call of a function such as "approve(address,uint256)".
func Calldata(function string, arguments ...Word) []byte {
	selector := Keccak([]byte(function))
	return slices.Concat(selector[:4], Join(arguments...))
}

// Tail encodes the content of a bytes argument, which follows the other arguments.
func Tail(data []byte) []byte {
	padding := make([]byte, (wordSize-len(data)%wordSize)%wordSize)
	return slices.Concat(Join(Number(uint64(len(data)))), data, padding)
}

var errAnswer = errors.New("the address holds no contract of the expected kind")

// Words splits a contract's answer of exactly n words.
func Words(answer []byte, n int) ([]Word, error) {
	if len(answer) != n*wordSize {
		return nil, errAnswer
	}
	words := make([]Word, n)
	for i := range words {
		words[i] = Word(answer[i*wordSize:])
	}
	return words, nil
}

// Text reads a contract's answer of one string.
func Text(answer []byte) (string, error) {
	if len(answer) < 2*wordSize || Word(answer) != Number(uint64(wordSize)) {
		return "", errAnswer
	}
	length, content := Word(answer[wordSize:]).Int(), answer[2*wordSize:]
	if !length.IsInt64() || length.Int64() > int64(len(content)) {
		return "", errAnswer
	}
	return string(content[:length.Int64()]), nil
}
