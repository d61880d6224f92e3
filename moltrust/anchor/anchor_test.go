package anchor_test

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"log"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/moltrust/internal/trusttest"
)

const wallet = "0x00000000000000000000000000000000000000aB"

func Example() {
	first, _ := anchor.HashJSON([]byte(`{"record": 1}`))
	second, _ := anchor.HashJSON([]byte(`{"record": 2}`))
	batch, err := anchor.NewBatch([]anchor.Hash{first, second})
	if err != nil {
		log.Fatal(err)
	}
	calldata, _ := anchor.Anchor{Event: anchor.EventViolation, Hash: batch.Root()}.Calldata()
	proof, _ := batch.Proof(1)

	// Anyone can check the transaction that a node returns.
	tx := anchor.Transaction{From: wallet, Input: "0x" + hex.EncodeToString(calldata)}
	err = anchor.VerifyInclusion(tx, wallet, anchor.Anchor{Event: anchor.EventViolation, Hash: second}, proof)
	fmt.Printf("%.28s... %v\n", calldata, err)
	// Output: MolTrust/Violation/1 SHA256:... <nil>
}

func TestHostedBatch(t *testing.T) {
	var live struct {
		Leaves []anchor.Hash
		Root   anchor.Hash
		Input  string       `json:"calldata_hex"`
		Proof  anchor.Proof `json:"proof_of_leaf_2"`
	}
	trusttest.DecodePublic(t, "moltrust-live/merkle-vc-batch.json", &live)
	batch, err := anchor.NewBatch(live.Leaves)
	require.NoError(t, err)
	assert.Equal(t, live.Root, batch.Root())
	proof, err := batch.Proof(2)
	require.NoError(t, err)
	assert.Equal(t, live.Proof, proof)
	assert.NoError(t, anchor.VerifyInclusion(anchor.Transaction{From: wallet, Input: live.Input}, wallet, anchor.Anchor{Event: "VC", Hash: live.Leaves[2]}, live.Proof))
}

func leaves(n int) []anchor.Hash {
	hashes := make([]anchor.Hash, n)
	for i := range hashes {
		hashes[i] = sha256.Sum256(fmt.Append(nil, i))
	}
	return hashes
}

// plainRoot is the definition, written without care for speed.
func plainRoot(level []anchor.Hash) anchor.Hash {
	if len(level)%2 == 1 {
		level = append(level[:len(level):len(level)], level[len(level)-1])
	}
	var parents []anchor.Hash
	for i := 0; i < len(level); i += 2 {
		parents = append(parents, sha256.Sum256([]byte(string(level[i][:])+string(level[i+1][:]))))
	}
	if len(parents) == 1 {
		return parents[0]
	}
	return plainRoot(parents)
}

func TestEveryLeafOfEveryBatchSize(t *testing.T) {
	stranger := anchor.Hash{1}
	for n := 1; n <= 260; n++ {
		all := leaves(n)
		batch, err := anchor.NewBatch(all)
		require.NoError(t, err)
		require.Equal(t, plainRoot(all), batch.Root(), n)
		for i, leaf := range all {
			proof, err := batch.Proof(i)
			require.NoError(t, err)
			require.NoError(t, proof.Verify(leaf, batch.Root()), "leaf %d of %d", i, n)
			proof.Leaf = stranger
			require.ErrorIs(t, proof.Verify(stranger, batch.Root()), moltrust.ErrBadSignature)
		}
	}
}

func TestBadProofs(t *testing.T) {
	all := leaves(5)
	batch, err := anchor.NewBatch(all)
	require.NoError(t, err)
	proof, err := batch.Proof(1)
	require.NoError(t, err)
	trusttest.Refused(t, proof.Verify(all[0], batch.Root()), moltrust.ErrBadSignature, "leaf")
	trusttest.Refused(t, proof.Verify(all[1], all[0]), moltrust.ErrBadSignature, "path")
	trusttest.Refused(t, anchor.Proof{}.Verify(anchor.Hash{}, anchor.Hash{}), moltrust.ErrMalformed, "path")
	trusttest.Refused(t, anchor.VerifyInclusion(anchor.Transaction{}, wallet, anchor.Anchor{}, proof), moltrust.ErrBadSignature, "leaf")

	text := string(trusttest.Marshal(t, proof))
	var read anchor.Proof
	require.NoError(t, json.Unmarshal([]byte(strings.Replace(text, `"path"`, `"siblings"`, 1)), &read))
	assert.Equal(t, proof, read)
	trusttest.Refused(t, json.Unmarshal([]byte(strings.Replace(text, "left", "up", 1)), &read), moltrust.ErrMalformed, "path[0].position")
	trusttest.Refused(t, json.Unmarshal([]byte(`{}`), &read), moltrust.ErrMalformed, "path")
	trusttest.Refused(t, json.Unmarshal([]byte(`[]`), &read), moltrust.ErrMalformed, "")

	proof.Path[0].Position = anchor.Right
	trusttest.Refused(t, proof.Verify(all[1], batch.Root()), moltrust.ErrBadSignature, "path")
	proof.Path[0].Position = ""
	trusttest.Refused(t, proof.Verify(all[1], batch.Root()), moltrust.ErrMalformed, "path[0].position")

	_, err = anchor.NewBatch(nil)
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
	for _, index := range []int{-1, 5} {
		_, err = batch.Proof(index)
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
	}
	assert.Zero(t, new(anchor.Batch).Root())
}

func TestVerify(t *testing.T) {
	hash, err := anchor.HashJSON([]byte(`{ "b":1, "a":2 }`))
	require.NoError(t, err)
	require.EqualValues(t, sha256.Sum256([]byte(`{"a":2,"b":1}`)), hash)
	_, err = anchor.HashJSON(nil)
	assert.ErrorIs(t, err, moltrust.ErrMalformed)

	want := anchor.Anchor{Event: anchor.EventAgentRegistration, Hash: hash}
	calldata, err := want.Calldata()
	require.NoError(t, err)
	assert.Equal(t, "MolTrust/AgentRegistration/1 SHA256:"+hash.String(), string(calldata))
	input := "0x" + hex.EncodeToString(calldata)
	tx := anchor.Transaction{From: strings.ToLower(wallet), Input: input}
	require.NoError(t, anchor.Verify(tx, wallet, want))

	trusttest.Refused(t, anchor.Verify(anchor.Transaction{Input: input}, "", want), moltrust.ErrMalformed, "")
	trusttest.Refused(t, anchor.Verify(tx, strings.Replace(wallet, "a", "c", 1), want), moltrust.ErrBadSignature, "from")
	for _, other := range []anchor.Anchor{{Event: anchor.EventViolation, Hash: hash}, {Event: want.Event}, {Event: want.Event, Version: 2, Hash: hash}} {
		trusttest.Refused(t, anchor.Verify(tx, wallet, other), moltrust.ErrBadSignature, "input")
	}
	for _, tx.Input = range []string{"", "0x", input[2:], input + "0", input + "0a", input + strings.Repeat("00", 999)} {
		trusttest.Refused(t, anchor.Verify(tx, wallet, want), moltrust.ErrMalformed, "input")
	}
	for _, bad := range []anchor.Anchor{{}, {Event: "a/b"}, {Event: "a", Version: -1}} {
		_, err := bad.Calldata()
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
	}
	_, err = anchor.ParseHash(strings.Repeat("g", 64))
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
}

func FuzzParse(f *testing.F) {
	f.Add([]byte("MolTrust/Violation/1 SHA256:" + leaves(1)[0].String()))
	f.Add([]byte("MolTrust/VC/v1/" + leaves(1)[0].String()))
	f.Fuzz(func(t *testing.T, data []byte) {
		a, err := anchor.Parse(data)
		if err != nil {
			require.ErrorIs(t, err, moltrust.ErrMalformed)
			return
		}
		calldata, err := a.Calldata()
		require.NoError(t, err)
		again, err := anchor.Parse(calldata)
		require.NoError(t, err)
		require.Equal(t, a, again)
	})
}

// FuzzProof checks that no proof puts a stranger into a batch.
func FuzzProof(f *testing.F) {
	batch, err := anchor.NewBatch(leaves(3))
	require.NoError(f, err)
	proof, err := batch.Proof(2)
	require.NoError(f, err)
	f.Add(trusttest.Marshal(f, proof))
	f.Fuzz(func(t *testing.T, data []byte) {
		var p anchor.Proof
		if p.UnmarshalJSON(data) == nil {
			p.Leaf = anchor.Hash{1}
			require.Error(t, p.Verify(p.Leaf, batch.Root()))
		}
	})
}
