package pattern

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/molt-go/molt/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

var (
	notPlain     = regexp.MustCompile(`(?i)[\\?#]|(^|/)\.\.?(/|$)|(^|[^:])//|%(2e|2f|5c|25)`)
	stars        = regexp.MustCompile(`\*+|[^*]+`)
	wholeSegment = regexp.MustCompile(`^\*\*+/$`)
)

// oracle is the rule as written, in regular expressions.
func oracle(text string, deny bool) func(name string) bool {
	var expr string
	for _, segment := range strings.SplitAfter(text, "/") {
		if deny && wholeSegment.MatchString(segment) {
			expr += "(.*/)?"
			continue
		}
		expr += stars.ReplaceAllStringFunc(segment, func(part string) string {
			switch {
			case part == "*":
				return "[^/]*"
			case part[0] == '*':
				return ".*"
			}
			return regexp.QuoteMeta(part)
		})
	}
	if deny && strings.HasSuffix(text, "*") {
		expr += "(/.*)?"
	}
	re := regexp.MustCompile("^" + expr + "$")
	return func(name string) bool {
		return name != "" && len(name) <= MaxNameBytes && utf8.ValidString(name) && !notPlain.MatchString(name) &&
			!strings.ContainsFunc(name, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }) && re.MatchString(name)
	}
}

func compile(deny bool, texts ...string) (l List) {
	for _, text := range texts {
		l = append(l, Compile(text, deny))
	}
	return l
}

func joined(most int, parts ...string) *rapid.Generator[string] {
	return rapid.Map(rapid.SliceOfN(rapid.SampledFrom(parts), 1, most), func(s []string) string { return strings.Join(s, "") })
}

// names returns every text of up to n characters of the alphabet.
func names(alphabet string, n int) []string {
	all := []string{""}
	for i := 0; utf8.RuneCountInString(all[i]) < n; i++ {
		for _, r := range alphabet {
			all = append(all, all[i]+string(r))
		}
	}
	return all
}

func TestPlainNames(t *testing.T) {
	everything, want := compile(false, "**"), oracle("**", false)
	odd := []string{"a b", "a\tb", "a\x7f", "a\u0085", "a\u00a0", "a\u2028", "a\xff", "a\xc3", "\ufffd", `a\b`, "a?", "a#", "%2F", "%5C", "%2E", strings.Repeat("a", 2048), strings.Repeat("a", 2049)}
	for _, name := range append(names("/.:%25ec", 5), odd...) {
		require.Equal(t, want(name), everything.Match(name) != nil, "%q", name)
	}
}

func TestMatchAgreesWithRegularExpressions(t *testing.T) {
	all := names("aé/.:", 4)
	rapid.Check(t, func(t *rapid.T) {
		text, deny := joined(6, "a", "é", "/", ".", ":", "*", "*", "**", "**/").Draw(t, "pattern"), rapid.Bool().Draw(t, "deny")
		list, want := compile(deny, text), oracle(text, deny)
		for _, name := range all {
			if want(name) != (list.Match(name) != nil) {
				t.Fatalf("%q: want %v", name, want(name))
			}
		}
	})
}

func TestLongPatternsSpanWords(t *testing.T) {
	for _, n := range []int{62, 63, 64, 65, 127, 128, 510} {
		literal := strings.Repeat("ab", 256)[:n]
		list := compile(false, "*"+literal+"*")
		assert.NotNil(t, list.Match("aba"+literal+"x"), n)
		assert.Nil(t, list.Match(literal[:n-1]+"x"), n)
		assert.Nil(t, list.Match(literal+"/x"), n)
	}
	for n := 58; n < 68; n++ {
		long := strings.Repeat("a", n)
		list := compile(true, "*"+long+"/**/**/b")
		assert.NotNil(t, list.Match(long+"/b"), n)
		assert.NotNil(t, list.Match(long+"/x/y/b"), n)
		assert.Nil(t, list.Match(long+"/xb"), n)
	}
	// A backtracking matcher would not finish this.
	assert.Nil(t, compile(false, strings.Repeat("**a", 170)+"b").Match(strings.Repeat("a", MaxNameBytes)))
}

func (s Set) has(name string) bool { return s.Allow.Match(name) != nil && s.Deny.Match(name) == nil }

// Escape must find a witness exactly when there is one. Short names are tried
// one by one, and a witness of any length is checked.
func TestEscapeIsExact(t *testing.T) {
	all := names("az/:.", 5)
	texts := joined(4, "a", "/", "/", ":", ".", "*", "*", "**", "**/")
	set := rapid.Custom(func(t *rapid.T) Set {
		return Set{compile(false, rapid.SliceOfN(texts, 1, 3).Draw(t, "allow")...), compile(true, rapid.SliceOfN(texts, 0, 2).Draw(t, "deny")...)}
	})
	var inside, outside int
	rapid.Check(t, func(t *rapid.T) {
		for range 10 {
			inner, outer := set.Draw(t, "inner"), set.Draw(t, "outer")
			witness, err := new(Search).Escape(inner, outer)
			require.NoError(t, err)
			if witness != "" {
				outside++
				require.True(t, inner.has(witness) && !outer.has(witness), "%q", witness)
				continue
			}
			inside++
			for _, name := range all {
				if inner.has(name) && !outer.has(name) {
					t.Fatalf("missed %q", name)
				}
			}
		}
	})
	assert.Greater(t, min(inside, outside), testenv.Scaled(100))
}

func TestEscape(t *testing.T) {
	const every = "xyzqwkjvbdghlmnoprstuai01346789XYZQWKJVBDGHLMNOPRSTUAI"
	for _, c := range []struct {
		name         string
		inner, outer Set
		want         string
	}{
		{"only two patterns together cover it", Set{Allow: compile(false, "a/**")}, Set{Allow: compile(false, "a/*", "a/*/**")}, ""},
		{"the child's own deny closes the gap", Set{compile(false, "a/**"), compile(true, "a/*/*")}, Set{Allow: compile(false, "a/*")}, ""},
		{"the gap holds no plain name", Set{Allow: compile(false, "a/*/b")}, Set{compile(false, "**"), compile(true, "a/../b", "a//b")}, ""},
		{"only a colon lets two slashes through", Set{Allow: compile(false, "**")}, Set{compile(false, "**"), compile(true, "*//**")}, "://"},
		{"an escape is completed across a star", Set{Allow: compile(false, "%*f")}, Set{compile(false, "**"), compile(true, "%2f")}, ""},
		{"a deny's ** may be no segment", Set{compile(false, "**"), compile(true, "*/**/a", "/**/a")}, Set{compile(false, "**"), compile(true, "**/a")}, "a"},
		{"a child may lean on that", Set{compile(false, "**"), compile(true, "**/a")}, Set{compile(false, "**"), compile(true, "a")}, ""},
		{"every usual filler is taken", Set{Allow: compile(false, "*")}, Set{Allow: compile(false, ":", every)}, "À"},
	} {
		got, err := new(Search).Escape(c.inner, c.outer)
		require.NoError(t, err, c.name)
		assert.Equal(t, c.want, got, c.name)
	}
}

func TestLargeHonestListsFitTheBudget(t *testing.T) {
	var inner, outer Set
	for i := range 500 {
		outer.Allow = append(outer.Allow, Compile(fmt.Sprintf("https://api.example/v1/service%d/**", i), false))
		outer.Deny = append(outer.Deny, Compile(fmt.Sprintf("https://api.example/v1/service%d/admin/*", i), true))
		inner.Allow = append(inner.Allow, Compile(fmt.Sprintf("https://api.example/v1/service%d/read/*", i), false))
	}
	witness, err := new(Search).Escape(inner, outer)
	require.NoError(t, err)
	assert.Empty(t, witness)

	// A plain subset construction would need 2^30 states here.
	inner, outer = Set{Allow: compile(false, "https://api.example/**")}, Set{Allow: compile(false, "**")}
	for i := range 30 {
		outer.Deny = append(outer.Deny, Compile(fmt.Sprintf("https://api.example/**/secret%d/**/key", i), true))
		inner.Deny = append(inner.Deny, Compile(fmt.Sprintf("https://api.example/**/secret%d/**key", i), true))
	}
	witness, err = new(Search).Escape(inner, outer)
	require.NoError(t, err)
	assert.Empty(t, witness)
}

func TestBudget(t *testing.T) {
	// Thousands of states stay alive through 400 characters.
	inner := Set{Allow: compile(false, "**"+strings.Repeat("a", 400))}
	var outer Set
	for i := range 200 {
		outer.Allow = append(outer.Allow, Compile("**"+strings.Repeat("a*", i+1), false))
	}
	s := new(Search)
	_, err := s.Escape(inner, outer)
	require.ErrorIs(t, err, ErrBudget)
	assert.Less(t, s.steps, MaxSteps+MaxSteps/10)
	_, err = s.Escape(Set{Allow: compile(false, "a")}, Set{})
	assert.ErrorIs(t, err, ErrBudget, "the budget is for all questions together")
}

func FuzzPattern(f *testing.F) {
	f.Add("https://a.example/**/x*", "https://a.example/*", "https://a.example/b/xy", true)
	f.Add("*%2*", "**", "%2e", false)
	f.Fuzz(func(t *testing.T, text, other, name string, deny bool) {
		if len(text) > MaxBytes || len(other) > MaxBytes || !utf8.ValidString(text) || !utf8.ValidString(other) {
			return
		}
		inner, outer := Set{Allow: compile(deny, text)}, Set{Allow: compile(false, other)}
		require.Equal(t, oracle(text, deny)(name), inner.has(name))
		if witness, err := new(Search).Escape(inner, outer); witness != "" {
			require.True(t, inner.has(witness) && !outer.has(witness), "%q", witness)
		} else if err == nil && inner.has(name) {
			require.True(t, outer.has(name))
		}
	})
}
