// Package report renders trust scores as one self-contained HTML page: their
// distribution, the suspicious clusters drawn as graphs, the top agents and a legend.
// The page has no script and loads nothing. Call [Write].
package report

import (
	"bytes"
	"cmp"
	"context"
	_ "embed" // the page's template
	"html/template"
	"io"
	"slices"
	"sort"
	"strconv"
	"strings"

	"github.com/molt-go/molt/moltrust/score"
)

// These limits keep the page small whatever the size of the graph.
const (
	topAgents     = 25
	drawnClusters = 6 // of each kind
	listedOthers  = 100
	listedNames   = 3
)

//go:embed page.html
var pageTemplate string

//go:embed legend.html
var legendTemplate string

type page struct {
	*score.Scores
	Published, Flagged, Clusters int
	Anchored, Bounded, Custom    bool
	Median                       float64
	Anchors                      some
	Histogram                    histogram
	Sections                     []section
	Top                          []agent
}

// some is the start of a list, and how much of it is left out.
type some struct {
	Names []string
	More  int
}

func someOf(names []string, limit int) some {
	limit = min(limit, len(names))
	return some{names[:limit], len(names) - limit}
}

// A section holds the clusters of one kind.
type section struct {
	Closed        bool
	Total, Hidden int
	Drawn         []drawing
	Others        []cluster
}

type cluster struct {
	score.Cluster
	Best score.Result // of its members
}

func byBestScore(scores *score.Scores, clusters []score.Cluster) []cluster {
	ranked := make([]cluster, len(clusters))
	for i, c := range clusters {
		ranked[i] = cluster{c, score.Result{Withheld: true}}
		for _, did := range c.Members {
			if r, _ := scores.Lookup(did); !r.Withheld && r.Score >= ranked[i].Best.Score {
				ranked[i].Best = r
			}
		}
	}
	slices.SortStableFunc(ranked, func(a, b cluster) int { return cmp.Compare(b.Best.Score, a.Best.Score) })
	return ranked
}

type agent struct {
	score.Result
	Rank      int
	Verticals some
	Closed    bool // whether it is in a closed cluster
}

// Write searches scores for clusters and writes the page to w, in one piece once it
// is whole. The page shows the 25 best agents, and of each kind of cluster draws the
// 6 with the highest scores, which do the most harm, and lists the next 100.
func Write(ctx context.Context, w io.Writer, scores *score.Scores) error {
	clusters, err := scores.Clusters(ctx)
	if err != nil {
		return err
	}
	p := page{Scores: scores, Clusters: len(clusters), Anchors: someOf(scores.Anchors(), 20)}
	p.Bounded = strings.HasPrefix(scores.Method(), score.MethodBounded)
	p.Anchored = p.Bounded || strings.HasPrefix(scores.Method(), score.MethodAnchored)
	p.Custom = strings.HasSuffix(scores.Method(), "+custom")
	p.addResults()
	ranked := byBestScore(scores, clusters)
	p.addClusters(ranked, score.Closed)
	p.addClusters(ranked, score.Overlapping)

	t, err := template.New("page").Funcs(template.FuncMap{
		"count":   thousands,
		"percent": func(share float64) string { return strconv.FormatFloat(100*share, 'f', 0, 64) + "%" },
		"fixed":   func(v float64) string { return strconv.FormatFloat(v, 'f', 1, 64) },
		"some":    func(names []string) some { return someOf(names, listedNames) },
	}).Parse(pageTemplate + legendTemplate)
	if err != nil {
		return err
	}
	var out bytes.Buffer
	if err := t.Execute(&out, p); err != nil {
		return err
	}
	_, err = out.WriteTo(w)
	return err
}

func (p *page) addResults() {
	var published []float64
	for r := range p.All() {
		if r.SybilFlag {
			p.Flagged++
		}
		if r.Withheld {
			continue
		}
		published = append(published, r.Published())
		if at := sort.Search(len(p.Top), func(i int) bool { return p.Top[i].Score < r.Score }); at < topAgents {
			p.Top = slices.Insert(p.Top[:min(len(p.Top), topAgents-1)], at, agent{Result: r})
		}
	}
	for i := range p.Top {
		e, _ := p.Explain(p.Top[i].DID)
		p.Top[i].Rank, p.Top[i].Verticals = i+1, someOf(e.Verticals, listedNames)
	}
	if p.Published = len(published); p.Published > 0 {
		slices.Sort(published)
		p.Median = (published[(p.Published-1)/2] + published[p.Published/2]) / 2
		p.Histogram = newHistogram(published)
	}
}

func (p *page) addClusters(clusters []cluster, kind score.ClusterKind) {
	s := section{Closed: kind == score.Closed}
	for _, c := range clusters {
		if c.Kind != kind {
			continue
		}
		switch s.Total++; {
		case s.Total <= drawnClusters:
			s.Drawn = append(s.Drawn, draw(p.Scores, c))
		case len(s.Others) < listedOthers:
			s.Others = append(s.Others, c)
		default:
			s.Hidden++
		}
		for i := range p.Top {
			p.Top[i].Closed = p.Top[i].Closed || s.Closed && isMember(c, p.Top[i].DID)
		}
	}
	p.Sections = append(p.Sections, s)
}

func isMember(c cluster, did string) bool {
	_, ok := slices.BinarySearch(c.Members, did)
	return ok
}

func thousands(n int) string {
	digits := strconv.Itoa(n)
	var b strings.Builder
	for i, digit := range digits {
		if i > 0 && (len(digits)-i)%3 == 0 {
			b.WriteByte(',')
		}
		b.WriteRune(digit)
	}
	return b.String()
}
