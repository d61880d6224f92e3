package decimal

import (
	"math/big"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/molt-go/molt/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func TestRefused(t *testing.T) {
	for _, s := range []string{"", ".", "1.", ".5", "1..2", "1.2.3", "-1", "+1", " 1", "1,5", "1_0", "NaN", "0x1", "١", strings.Repeat("9", 101), "1e", "e1", "1e101", "1e100", "1e-100", "1e99999999999999999999"} {
		_, ok := ParseJSON(s)
		assert.False(t, ok, "%q", s)
	}
	_, ok := Parse("1e3")
	assert.False(t, ok)
}

func TestAgreesWithRationals(t *testing.T) {
	numbers := rapid.StringMatching(`[0-29]{1,20}(\.[0-29]{1,20})?([eE][+-]?[0-9])?`)
	rat := func(s string) *big.Rat { r, _ := new(big.Rat).SetString(s); return r }
	rapid.Check(t, func(t *rapid.T) {
		a, b := numbers.Draw(t, "a"), numbers.Draw(t, "b")
		n, ok1 := ParseJSON(a)
		m, ok2 := ParseJSON(b)
		require.True(t, ok1 && ok2)
		require.Zero(t, rat(a).Cmp(rat(n.String())))
		require.Equal(t, rat(a).Cmp(rat(b)), n.Compare(m))
		difference := new(big.Rat).Sub(rat(a), rat(b))
		require.Zero(t, difference.Abs(difference).Cmp(rat(n.Distance(m).String())))
	})
}

func TestCoversAgreesWithRationals(t *testing.T) {
	numbers := rapid.Map(rapid.StringMatching(`[019]{1,3}(\.[019]{1,3})?`), func(s string) Number {
		n, _ := Parse(s)
		return n
	})
	rapid.Check(t, func(t *rapid.T) {
		a, b, other := numbers.Draw(t, "a"), numbers.Draw(t, "b"), numbers.Draw(t, "other")
		sum := FromRat(new(big.Rat).Add(a.Rat(), b.Rat()))
		for _, limit := range []Number{sum, other, sum.Distance(other), sum.Distance(Number{fraction: "0001"})} {
			require.Equal(t, sum.Compare(limit) <= 0, limit.Covers(a, b), "%v", limit)
		}
	})
}

func TestCanonicalAndInt(t *testing.T) {
	for s, want := range map[string]bool{"0": true, "0.3": true, "500.000001": true, "9007199254740992": true, "9007199254740993": false, "500.00000000000000001": false} {
		n, _ := Parse(s)
		assert.Equal(t, want, n.Canonical(), s)
	}
	for s, want := range map[string]bool{"10.0": true, "10.5": false, "11": false} {
		n, _ := Parse(s)
		_, ok := n.Int(10)
		assert.Equal(t, want, ok, s)
	}
}
