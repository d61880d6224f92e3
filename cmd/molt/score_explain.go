package main

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltrust/score"
)

const explainedEndorsers = 10

func explainScore(cmd *cobra.Command, scores *score.Scores, did string, asJSON bool) error {
	e, ok := scores.Explain(did)
	if !ok {
		return fmt.Errorf("no evidence dated at or before --at names %q", did)
	}
	if asJSON {
		return printJSON(cmd, e)
	}
	w := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	r := e.Result
	bounded, needed := r.Method == score.MethodBounded, score.DefaultParams().MinEndorsers
	switch {
	case !r.Withheld:
		fmt.Fprintf(w, "%s scores %.1f, grade %s (%s).\n", did, r.Published(), r.Grade(), r.Method)
	case r.Endorsers < needed:
		fmt.Fprintf(w, "%s has no score (%s): it has %d of the %d endorsers needed, and no bootstrap weight.\n",
			did, r.Method, r.Endorsers, needed)
	default:
		fmt.Fprintf(w, "%s has no score (%s): too little trust reaches it from the trust anchors.\n", did, r.Method)
	}
	if bounded {
		fmt.Fprintf(w, "Its flow from the trust anchors is %.2f, where %v is needed. Its backing of %.2f allows a score of %.1f.\n",
			r.Flow, score.MinFlow, r.Backing, r.Ceiling())
	}
	if e.Unrooted > 0 {
		fmt.Fprintf(w, "Endorsers left out because they are not rooted in the trust anchors: %d.\n", e.Unrooted)
	}
	printScoreTerms(w, e)
	printEndorsers(w, e.Endorsers, bounded)
	if e.Peer != nil {
		fmt.Fprintf(w, "\nMost similar peer: %s, with %d of these %d endorsers (similarity %.2f).\n",
			e.Peer.DID, e.Peer.Shared, r.Endorsers, e.Peer.Similarity)
	}
	if r.SybilFlag {
		fmt.Fprintln(w, "That raises the sybil flag.")
	}
	if r.Consistency != nil {
		fmt.Fprintf(w, "\nConsistency: %.2f.\n", *r.Consistency)
	}
	if r.AnomalyFlag {
		fmt.Fprintf(w, "The anomaly flag is raised by a drop in the 30 days up to %s.\n", e.AnomalyAt.Format(time.DateOnly))
	}
	printScoreKey(w, e)
	return w.Flush()
}

var scoreTermMeanings = map[string]string{
	"direct_score":           "How strong and recent its endorsements are, from 0 to 100.",
	"propagated_score":       "The mean score of its endorsers. One whose score is withheld counts as 10.",
	"cross_vertical_bonus":   "5 for each vertical, or field of work, that it is endorsed in, up to 20.",
	"interaction_bonus":      "0.5 for each dealing that both sides signed and 0.2 for a one-sided one, up to 10.",
	"sybil_penalty":          "Its endorsers are much the same as a peer's, as if one owner had made them.",
	"bootstrap_contribution": "A head start from a registry's operator, which fades within 90 days.",
	"imported_contribution":  "A score from another system, which is a floor under this one.",
	"violation_penalty":      "25 for each confirmed misconduct, or 15 for an abuse of authorization.",
	"score_ceiling":          "The most that its backing allows.",
	"conduct":                "The share of its points that it keeps after dealings that went badly.",
	"clamp":                  "Keeps the sum between 0 and 100.",
}

// printScoreKey explains the words that matter to this agent's score.
func printScoreKey(w io.Writer, e score.Explanation) {
	fmt.Fprintln(w, "\nPOINTS is what a term or an endorser adds to the score.")
	explained := map[string]bool{}
	for _, t := range e.Terms {
		if (t.Value != 0 || t.Points != 0) && !explained[t.Name] {
			explained[t.Name] = true
			fmt.Fprintf(w, "  %s\t%s\n", t.Name, scoreTermMeanings[t.Name])
		}
	}
	if e.Result.Consistency != nil {
		fmt.Fprintln(w, "  consistency\t1 if all its dealings ended alike, well or badly. It changes no score.")
	}
	if e.Unrooted > 0 {
		fmt.Fprintln(w, "  rooted\tA trust anchor, or an agent that has 3 rooted endorsers.")
	}
	if e.Result.Method == score.MethodBounded {
		fmt.Fprintln(w, "  flow\tThe trust that reaches it from the trust anchors, counted in typical endorsements.")
		fmt.Fprintln(w, "  backing\tIts endorsers, each counted by the trust that it holds, and as 1 at most.")
	}
}

func printScoreTerms(w io.Writer, e score.Explanation) {
	from := map[string]string{
		"propagated_score":     fmt.Sprintf("  endorsers: %d", e.Result.Endorsers),
		"cross_vertical_bonus": fmt.Sprintf("  verticals: %d", len(e.Verticals)),
		"interaction_bonus":    fmt.Sprintf("  bilateral: %d, one-sided: %d", e.Bilateral, e.OneSided),
		"violation_penalty":    fmt.Sprintf("  violations: %d", e.Violations),
	}
	fmt.Fprintf(w, "\nTERM\t%6s\t%7s\n", "VALUE", "POINTS")
	var sum float64
	for _, t := range e.Terms {
		fmt.Fprintf(w, "%s\t%6.2f\t%+7.2f%s\n", t.Name, t.Value, t.Points, from[t.Name])
		sum += t.Points
	}
	label := "total"
	if e.Result.Withheld {
		label = "total, withheld"
	}
	fmt.Fprintf(w, "%s\t\t%7.2f\n", label, sum)
}

func printEndorsers(w io.Writer, endorsers []score.Endorser, bounded bool) {
	if len(endorsers) == 0 {
		return
	}
	fmt.Fprintf(w, "\nENDORSER\t%8s\t%7s\t", "SCORE", "POINTS")
	if bounded {
		fmt.Fprintf(w, "%6s\tBACKING\t", "FLOW")
	}
	fmt.Fprintln(w, "VERTICALS")
	for _, e := range endorsers[:min(len(endorsers), explainedEndorsers)] {
		standing := fmt.Sprintf("%.2f", e.Score)
		if e.Withheld {
			standing = "withheld"
		}
		fmt.Fprintf(w, "%s\t%8s\t%+7.2f\t", e.DID, standing, e.Points)
		if bounded {
			fmt.Fprintf(w, "%6.2f\t%7.2f\t", e.Flow, e.Backing)
		}
		fmt.Fprintln(w, strings.Join(e.Verticals, ", "))
	}
	if more := len(endorsers) - explainedEndorsers; more > 0 {
		fmt.Fprintf(w, "and %d more; --json lists them all\n", more)
	}
}
