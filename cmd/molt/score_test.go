package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/testvectors"
)

const sampleEvidence = "../../examples/score/evidence.jsonl"

var sampleAnchors = []string{"--anchor", "did:example:bank", "--anchor", "did:example:insurer", "--anchor", "did:example:auditor"}

func scoreArgs(args ...string) []string {
	return append([]string{"score", "--at", "2026-06-01T00:00:00Z"}, args...)
}

func TestScorePrintsWhatTheVectorsExpect(t *testing.T) {
	cases, err := testvectors.Load[testvectors.Score]()
	require.NoError(t, err)
	require.NotEmpty(t, cases)
	for _, c := range cases {
		assert.NoError(t, checkScore(c), c.Name)

		var input strings.Builder
		for _, raw := range c.Evidence {
			require.NoError(t, json.NewEncoder(&input).Encode(raw))
		}
		args := []string{"score", "--at", fmt.Sprint(c.Now.Unix()), "-"}
		for _, did := range c.Anchors {
			args = append(args, "--anchor", did)
		}
		got := moltWithInput(t, input.String(), args...)
		require.Zero(t, got.status, got.stderr)
		require.Equal(t, len(c.Expect), strings.Count(got.stdout, "\n"))
		for line := range strings.Lines(got.stdout) {
			var r score.Result
			require.NoError(t, json.Unmarshal([]byte(line), &r))
			require.NotEmpty(t, c.Expect[r.DID])
			assert.NoError(t, checkScoreMembers(r, c.Expect[r.DID]), c.Name)
		}
	}
}

func TestScoreRunnerCanFail(t *testing.T) {
	cases, err := testvectors.Load[testvectors.Score]()
	require.NoError(t, err)
	c := cases[slices.IndexFunc(cases, func(c testvectors.Score) bool { return c.Name == "three-endorsers" })]
	const did = "did:moltrust:0000000000000004"
	for _, wrong := range []map[string]any{{"trust_score": 54.868}, {"trust_score": nil}, {"grade": "B"}, {"colour": nil}, nil} {
		c.Expect[did] = wrong
		assert.ErrorContains(t, checkScore(c), did)
	}
	c.Evidence[0] = []byte("{}")
	assert.ErrorContains(t, checkScore(c), "evidence 1")
}

func TestScoreExplains(t *testing.T) {
	got := moltOK(t, scoreArgs("--explain", "did:example:airline", sampleEvidence)...)
	assert.Contains(t, got, "Most similar peer: did:example:hotel, with 3 of these 4 endorsers (similarity 0.75)")
	assert.Regexp(t, `violation_penalty +15.00 +-15.00`, got)
	assert.Regexp(t, `VERTICALS\ndid:example:hotel `, got)
	assert.Regexp(t, `\n  direct_score +How strong`, got)
	assert.NotContains(t, got, "bootstrap_contribution  A head", "only what counts is explained")

	got = moltOK(t, scoreArgs(append(sampleAnchors, "--explain", "did:example:ring-1", sampleEvidence)...)...)
	assert.Contains(t, got, "has no score")
	assert.Contains(t, got, "not rooted in the trust anchors: 3")

	var e score.Explanation
	require.NoError(t, json.Unmarshal([]byte(moltOK(t, scoreArgs("--json", "--explain", "did:example:ring-1", sampleEvidence)...)), &e))
	assert.Equal(t, 86.0, e.Result.Published())
	assert.Len(t, e.Endorsers, 3)
}

func TestScoreBounded(t *testing.T) {
	args := scoreArgs(append(sampleAnchors, "--bounded", sampleEvidence)...)
	for line := range strings.Lines(moltOK(t, args...)) {
		var r score.Result
		require.NoError(t, json.Unmarshal([]byte(line), &r))
		assert.Equal(t, score.MethodBounded, r.Method)
		assert.True(t, r.Withheld || !strings.Contains(r.DID, "ring"), r.DID)
	}

	page := filepath.Join(t.TempDir(), "report.html")
	got := moltOK(t, append(args, "--explain", "did:example:hotel", "--report", page)...)
	assert.Contains(t, got, "Its backing of 3.00 allows a score of 26.6.")
	assert.Regexp(t, `score_ceiling +26.58 +-`, got)
	assert.Regexp(t, `FLOW +BACKING +VERTICALS\ndid:example:bank .* 1.00 +1.00 `, got)
	html, err := os.ReadFile(page)
	require.NoError(t, err)
	assert.Contains(t, string(html), "rooted in the trust anchors")
}

func TestScoreClustersAndReport(t *testing.T) {
	path := filepath.Join(t.TempDir(), "report.html")
	assert.JSONEq(t, `{"kind":"closed","strength":1,"members":["did:example:ring-1","did:example:ring-2","did:example:ring-3","did:example:ring-4"]}`,
		moltOK(t, scoreArgs("--clusters", "--report", path, sampleEvidence)...))
	page, err := os.ReadFile(path)
	require.NoError(t, err)
	assert.Contains(t, string(page), "<title>did:example:ring-1</title>")
}

func TestScoreFailsWithoutOutput(t *testing.T) {
	good, err := os.ReadFile(sampleEvidence)
	require.NoError(t, err)
	bad := tempFile(t, "bad.jsonl", string(good)+`{"kind":"rumour"}`)
	page := filepath.Join(t.TempDir(), "report.html")
	for _, c := range []struct {
		args   []string
		status int
		cause  string
	}{
		{scoreArgs("--report", page, bad), 1, "bad.jsonl: line 28: malformed: kind"},
		{scoreArgs("missing.jsonl"), 1, "missing.jsonl"},
		{scoreArgs("--explain", "did:example:nobody", sampleEvidence), 1, "did:example:nobody"},
		{scoreArgs("--report", filepath.Join(page, "x.html"), bad), 1, "--report"},
		{scoreArgs("--report", t.TempDir(), bad), 1, "is a folder"},
		{scoreArgs("--report", "-", bad), 2, "standard output"},
		{scoreArgs("--report", bad, bad), 2, "overwrite"},
		{scoreArgs("--anchor", "", sampleEvidence), 2, "anchor: is empty"},
		{scoreArgs("--bounded", sampleEvidence), 2, "--bounded needs --anchor"},
		{scoreArgs("--explain", "", sampleEvidence), 2, "--explain is empty"},
		{scoreArgs("--explain", "a", "--clusters", sampleEvidence), 2, "clusters"},
		{[]string{"score", sampleEvidence}, 2, `"at"`},
	} {
		got := molt(t, c.args...)
		assert.Equal(t, c.status, got.status, c.args)
		assert.Empty(t, got.stdout)
		assert.Contains(t, got.stderr, c.cause)
	}
	assert.NoFileExists(t, page)
}

func TestScoreWarns(t *testing.T) {
	assert.Empty(t, molt(t, scoreArgs(append(sampleAnchors, sampleEvidence)...)...).stderr)
	assert.Contains(t, molt(t, "score", "--at", "2000-01-01T00:00:00Z", sampleEvidence).stderr, "no evidence is dated")
	got := molt(t, scoreArgs("--anchor", "did:example:typo", sampleEvidence)...)
	assert.Contains(t, got.stderr, "did:example:typo is not in the evidence")
	assert.Contains(t, got.stderr, "it takes 3 trust anchors")

	// Two camps endorse each other, and violations put each in turn at 0.
	var input strings.Builder
	const at = `"2026-06-01T00:00:00Z"`
	for i := range 18 {
		camp := i / 9 * 3
		fmt.Fprintf(&input, `{"kind":"endorsement","issuer":"%d","subject":"%d","vertical":"a/b","weight":1,"issued_at":%s,"expires_at":"2027-01-01T00:00:00Z"}`+"\n",
			camp+i%3, 3-camp+i/3%3, at)
		if i < 12 {
			fmt.Fprintf(&input, `{"kind":"violation","agent":"%d","type":"authorization-abuse","confirmed_at":%s}`+"\n", i%3, at)
		}
	}
	got = moltWithInput(t, input.String(), scoreArgs("-")...)
	assert.Zero(t, got.status)
	assert.Contains(t, got.stderr, "did not converge in 100 rounds")
}

func TestScoreProgress(t *testing.T) {
	var terminal strings.Builder
	p := &scoreProgress{terminal: &terminal}
	_, err := io.ReadFull(p.reading(strings.NewReader("abcd"), 4), make([]byte, 2))
	require.NoError(t, err)
	p.step("round 1")
	p.clear()
	lines := strings.Split(terminal.String(), "\r")
	require.Len(t, lines, 5)
	assert.Contains(t, lines[1], "[==========          ]  50%")
	assert.Len(t, lines[2], len(lines[1]), "a shorter line covers the longer")
	assert.Equal(t, "       ", lines[3])
}
