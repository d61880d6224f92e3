package anchor

import (
	"crypto/sha256"
	"slices"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/object"
)

const maxSteps = 64

// Batch is a Merkle tree, built as the hosted service builds it: a parent is
// SHA-256(left ‖ right), and an odd level, or a lone leaf, repeats its last node.
//
// Nothing tells a leaf from an inner node, so a proof shows that a hash is in
// the tree, but not its position or the batch's size. Always compute the leaf
// from the artifact yourself.
type Batch struct{ levels [][]Hash }

// NewBatch builds the tree over one or more leaves, in order.
func NewBatch(leaves []Hash) (*Batch, error) {
	if len(leaves) == 0 {
		return nil, fault.Malformed("", "a batch needs at least one leaf")
	}
	levels := [][]Hash{slices.Clone(leaves)}
	for level := leaves; len(levels) == 1 || len(level) > 1; {
		parents := make([]Hash, (len(level)+1)/2)
		for i := range parents {
			parents[i] = parent(level[2*i], sibling(level, 2*i))
		}
		levels, level = append(levels, parents), parents
	}
	return &Batch{levels}, nil
}

func sibling(level []Hash, i int) Hash { return level[min(i^1, len(level)-1)] }

func parent(left, right Hash) Hash { return sha256.Sum256(append(left[:], right[:]...)) }

// Len returns the number of leaves.
func (b *Batch) Len() int {
	if b == nil || b.levels == nil {
		return 0
	}
	return len(b.levels[0])
}

// Root returns the hash to anchor.
func (b *Batch) Root() Hash {
	if b.Len() == 0 {
		return Hash{}
	}
	return b.levels[len(b.levels)-1][0]
}

// Proof returns the inclusion proof of the leaf at index.
func (b *Batch) Proof(index int) (Proof, error) {
	if index < 0 || index >= b.Len() {
		return Proof{}, fault.Malformed("", "index %d is outside the batch of %d", index, b.Len())
	}
	p := Proof{Leaf: b.levels[0][index], Root: b.Root()}
	for _, level := range b.levels[:len(b.levels)-1] {
		step := Step{Hash: sibling(level, index), Position: Right}
		if index%2 == 1 {
			step.Position = Left
		}
		p.Path, index = append(p.Path, step), index/2
	}
	return p, nil
}

// Proof leads from a leaf to a root.
type Proof struct {
	Leaf Hash   `json:"leaf"`
	Path []Step `json:"path"`
	Root Hash   `json:"root"`
}

// Step is a sibling on the way to the root.
type Step struct {
	Hash     Hash `json:"hash"`
	Position Side `json:"position"`
}

// Side is the side on which a sibling stands.
type Side string

// The two sides.
const (
	Left  Side = "left"
	Right Side = "right"
)

// UnmarshalJSON reads a proof strictly. The path may also be called siblings,
// as it is in some of the hosted service's proofs.
func (p *Proof) UnmarshalJSON(data []byte) error {
	o, err := object.Parse(data)
	if err != nil {
		return err
	}
	parsed, name := Proof{Leaf: readHash(o, "leaf"), Root: readHash(o, "root")}, "path"
	if !o.Has(name) && o.Has("siblings") {
		name = "siblings"
	}
	steps := o.Values(name)
	if err := checkSteps(len(steps)); err != nil {
		return err
	}
	for i, value := range steps {
		step := o.AsObject(object.Index(name, i), value)
		parsed.Path = append(parsed.Path, Step{readHash(step, "hash"), object.OneOf(step, "position", Left, Right)})
	}
	if err := o.Err(); err != nil {
		return err
	}
	*p = parsed
	return nil
}

func readHash(o *object.Object, name string) Hash {
	h, err := ParseHash(o.String(name))
	o.Check(name, err)
	return h
}

func checkSteps(n int) error {
	if n == 0 || n > maxSteps {
		return fault.Malformed("path", "has %d steps, not 1 to %d", n, maxSteps)
	}
	return nil
}

// Verify checks that the proof leads from leaf, which you computed, to root,
// which you trust. If not, the error is [moltrust.ErrBadSignature].
func (p Proof) Verify(leaf, root Hash) error {
	if err := checkSteps(len(p.Path)); err != nil {
		return err
	}
	if p.Leaf != leaf {
		return fault.New(moltrust.ErrBadSignature, "leaf", "the proof is for %s, not %s", p.Leaf, leaf)
	}
	node := leaf
	for i, step := range p.Path {
		switch step.Position {
		case Left:
			node = parent(step.Hash, node)
		case Right:
			node = parent(node, step.Hash)
		default:
			return fault.Malformed(object.Index("path", i)+".position", "%.16q is not left or right", step.Position)
		}
	}
	if node != root || p.Root != root {
		return fault.New(moltrust.ErrBadSignature, "path", "does not lead to the root %s", root)
	}
	return nil
}
