package report_test

import (
	"context"
	"fmt"
	"log"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/moltrust/score/report"
)

var now = time.Date(2026, 6, 1, 0, 0, 0, 0, time.UTC)

func names(prefix string, n int) (list []string) {
	for i := range n {
		list = append(list, fmt.Sprintf("%s-%03d", prefix, i))
	}
	return list
}

func endorse(g *score.Graph, issuers, subjects []string, vertical string, weight float64) {
	for _, issuer := range issuers {
		for _, subject := range subjects {
			err := g.Add(score.Endorsement{Issuer: issuer, Subject: subject, Vertical: vertical, Weight: weight, IssuedAt: now, ExpiresAt: now.Add(time.Hour)})
			if err != nil {
				log.Fatal(err)
			}
		}
	}
}

const legendHeading = `<h2 id="legend">`

// render returns the page up to its legend.
func render(t *testing.T, g *score.Graph, opts ...score.Option) string {
	findings, _ := renderWithLegend(t, g, opts...)
	return findings
}

func renderWithLegend(t *testing.T, g *score.Graph, opts ...score.Option) (findings, legend string) {
	scores, err := g.Compute(t.Context(), now, opts...)
	require.NoError(t, err)
	var page strings.Builder
	require.NoError(t, report.Write(t.Context(), &page, scores))
	for _, fault := range []string{"NaN", "Inf", "ZgotmplZ", "<script", "http:", "https:"} {
		require.NotContains(t, page.String(), fault)
	}
	findings, legend, _ = strings.Cut(page.String(), legendHeading)
	return findings, legend
}

func Example() {
	var graph score.Graph
	ring := names("did:example:ring", 4)
	endorse(&graph, ring, ring, "moltrust/finance", 1)
	scores, err := graph.Compute(context.Background(), now)
	if err != nil {
		log.Fatal(err)
	}
	var page strings.Builder
	if err := report.Write(context.Background(), &page, scores); err != nil {
		log.Fatal(err)
	}
	findings, _, _ := strings.Cut(page.String(), legendHeading)
	fmt.Println(strings.Count(findings, "<figure"), "cluster of", strings.Count(findings, "<circle"), "agents")
	// Output: 1 cluster of 4 agents
}

func TestTextStaysText(t *testing.T) {
	var g score.Graph
	ring := names(`</title><script>"'&`, 4)
	endorse(&g, ring, ring, `<img src=x>`, 1)
	endorse(&g, ring[:3], names("<u>", 2), "a/b", 1)
	page := render(t, &g, score.WithAnchors(ring...))
	assert.Contains(t, page, "<title>&lt;/title&gt;&lt;script&gt;&#34;&#39;&amp;-000</title>")
	assert.Contains(t, page, "<code>&lt;img src=x&gt;</code>")
	assert.NotContains(t, page, "<img")
	assert.NotContains(t, page, "<u>")
}

func TestDrawing(t *testing.T) {
	var g score.Graph
	ring := names("ring", 4)
	endorse(&g, ring, ring, "a/b", 1)
	endorse(&g, []string{"friend"}, ring[:1], "a/b", 1)
	page := render(t, &g)
	assert.Contains(t, page, "92% from within")
	assert.Equal(t, 6, strings.Count(page, `class="inside mutual"`))
	assert.Equal(t, 7, strings.Count(page, "<line "))
	assert.Equal(t, 4, strings.Count(page, ">closed group<"))
	assert.Contains(t, page, `title="75 to 80: `)
	assert.Contains(t, page, "No trust anchors were named")
}

func TestPageStaysSmall(t *testing.T) {
	var g score.Graph
	for i, prefix := range names("group", 120) {
		endorse(&g, names(prefix+"-by", 10), names(prefix, 14), "a/b", float64(i)/120)
	}
	page := render(t, &g)
	assert.Contains(t, page, "<dd>2,880</dd>")
	assert.Contains(t, page, "Overlapping endorsers (120)")
	assert.Contains(t, page, "The next 100 (14 more are not listed)")
	assert.Equal(t, 6*12, strings.Count(page, "<circle"))
	assert.Contains(t, page, "<title>group-119-000</title>", "the highest scores are drawn")
	_, top, _ := strings.Cut(page, "Top agents")
	assert.Equal(t, 14, strings.Count(top, "group-119-"))
	assert.Equal(t, 11, strings.Count(top, "group-118-"))
	assert.Less(t, len(page), 200_000)
}

func TestTheLegendExplainsEveryLabel(t *testing.T) {
	var g score.Graph
	ring := names("ring", 4)
	endorse(&g, ring, ring, "a/b", 1)
	for i, prefix := range names("group", 7) {
		endorse(&g, names(prefix+"-by", 3), names(prefix, 2), "a/b", float64(i)/7)
		endorse(&g, names(prefix+"-ring", 4), names(prefix+"-ring", 4), "a/b", 0.1)
	}
	require.NoError(t, g.Add(
		score.Bootstrap{Agent: ring[0], Weight: 9, RegisteredAt: now}, score.Import{Agent: ring[0], System: "x", Score: 1, ImportedAt: now},
		score.Violation{Agent: ring[0], Type: "sybil", ConfirmedAt: now},
	))
	labels := regexp.MustCompile(`(?:<th\b[^>]*>|<dt>|class="tag">)([A-Za-z ]*[a-z])`)
	for _, opts := range [][]score.Option{nil, {score.WithAnchors(ring...), score.WithBoundedGain()}} {
		findings, legend := renderWithLegend(t, &g, opts...)
		terms := strings.ToLower(strings.Join(regexp.MustCompile(`<dt>.*</dt>`).FindAllString(legend, -1), ""))
		found := labels.FindAllStringSubmatch(findings, -1)
		require.Greater(t, len(found), 20)
		for _, label := range found {
			assert.Contains(t, terms, strings.TrimSuffix(strings.TrimPrefix(strings.ToLower(label[1]), "with a "), "s"))
		}
		page := strings.ToLower(findings + legend)
		assert.Equal(t, strings.Count(page, " anchor"), strings.Count(page, "trust anchor"), "an anchor is also a record on a chain")
	}
}

func TestWarnings(t *testing.T) {
	var g score.Graph
	assert.Contains(t, render(t, &g), "No agent has a score")
	assert.NoError(t, report.Write(t.Context(), new(strings.Builder), nil))

	endorse(&g, names("ring", 4), names("ring", 4), "a/b", 1)
	assert.NotContains(t, render(t, &g), "did not converge")
	p := score.DefaultParams()
	p.MaxRounds = 2
	assert.Contains(t, render(t, &g, score.WithParams(p)), "did not converge")
}
