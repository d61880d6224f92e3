package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/cmd/molt/internal/ratings"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/moltrust/score/report"
)

func init() { verbs = append(verbs, scoreVerb) }

type scoreFlags struct {
	at                *timeValue
	anchors           []string
	explain, report   string
	bounded, clusters bool
	json              *bool
	ratings           ratings.Options
}

func scoreVerb() *cobra.Command {
	var f scoreFlags
	cmd := &cobra.Command{
		Use:   "score --at TIME [--anchor DID]... [--bounded] FILE",
		Short: "Compute trust scores from evidence or ratings",
		Long: `Compute trust scores from 0 to 100, and print one JSON object for each agent.

FILE holds verified evidence, as one JSON object a line or as a JSON array, or it is a
CSV of ratings. It may be compressed with gzip. Its content decides, not its name, and
"-" is standard input. A file with nothing in it is an error.

A row of ratings says who rated whom, how well and when. Without a header, that is the
order of its four columns. A rating above the middle of --scale counts as a completed
interaction and as an endorsement for 365 days. Any other ends the rater's endorsement.

A trust anchor is an agent that you trust. Without any, a ring of new keys can give itself
high scores. With them, only endorsements count that come from a trust anchor or from an
agent with three such endorsers. A ring can still buy its way in with six endorsements.
With --bounded as well, what it gains is limited by the trust that those endorsements carry.`,
		Example: `  molt score --at 2026-06-01T00:00:00Z --report report.html evidence.jsonl.gz
  molt score --at 2026-06-01T00:00:00Z --explain did:example:airline evidence.jsonl
  molt score --at 2026-06-01T00:00:00Z --scale -10..10 ratings.csv
  molt score --at 2026-06-01T00:00:00Z --scale 1..5 --zone Europe/Berlin --date-order dmy \
    --columns from=Buyer,to=Seller,rating=Stars,time=Day reviews.csv`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(cmd, args[0]) },
	}
	f.at = timeFlag(cmd, "at", "the moment to score; later evidence is ignored")
	cmd.Flags().StringArrayVar(&f.anchors, "anchor", nil, "make the agent `DID` a trust anchor; repeat it for each")
	cmd.Flags().BoolVar(&f.bounded, "bounded", false, "limit scores by the trust that flows from the trust anchors")
	cmd.Flags().StringVar(&f.explain, "explain", "", "print why the agent `DID` has its score, in place of the scores")
	cmd.Flags().BoolVar(&f.clusters, "clusters", false, "print the suspicious clusters, in place of the scores")
	cmd.Flags().StringVar(&f.report, "report", "", "also write an HTML page to `FILE`")
	f.json = jsonFlag(cmd)
	addRatingsFlags(cmd, &f.ratings)
	required(cmd, "at")
	cmd.MarkFlagsMutuallyExclusive("explain", "clusters")
	return cmd
}

func (f *scoreFlags) run(cmd *cobra.Command, path string) error {
	progress := newScoreProgress(cmd.ErrOrStderr())
	defer progress.clear()
	opts := []score.Option{score.WithProgress(progress.step)}
	if cmd.Flags().Changed("anchor") {
		opts = append(opts, score.WithAnchors(f.anchors...))
	}
	if f.bounded {
		opts = append(opts, score.WithBoundedGain())
	}
	if err := f.check(cmd, path, opts); err != nil {
		return err
	}
	graph, err := f.read(cmd, path, progress)
	if err != nil {
		return err
	}
	scores, err := graph.Compute(cmd.Context(), f.at.Time, opts...)
	if err != nil {
		return err
	}
	if f.report != "" {
		progress.step("drawing the report")
		var page bytes.Buffer
		if err := report.Write(cmd.Context(), &page, scores); err != nil {
			return err
		}
		if err := os.WriteFile(f.report, page.Bytes(), 0o666); err != nil {
			return err
		}
	}
	progress.clear()
	warnAboutScores(cmd.ErrOrStderr(), scores)
	switch {
	case f.explain != "":
		return explainScore(cmd, scores, f.explain, *f.json)
	case f.clusters:
		return printClusters(cmd, scores)
	}
	return scores.WriteLines(cmd.OutOrStdout())
}

// check finds wrong usage before a long read.
func (f *scoreFlags) check(cmd *cobra.Command, path string, opts []score.Option) error {
	if f.bounded && len(f.anchors) == 0 {
		return usagef("--bounded needs --anchor")
	}
	if _, err := new(score.Graph).Compute(cmd.Context(), f.at.Time, append(opts, score.WithProgress(nil))...); err != nil {
		return usageError{err}
	}
	for name, value := range map[string]string{"explain": f.explain, "report": f.report} {
		if value == "" && cmd.Flags().Changed(name) {
			return usagef("--%s is empty", name)
		}
	}
	if f.report == "" {
		return nil
	}
	if f.report == "-" {
		return usagef("--report needs a file, since standard output carries the scores")
	}
	if _, err := os.Stat(filepath.Dir(f.report)); err != nil {
		return fmt.Errorf("--report: %w", err)
	}
	in, _ := os.Stat(path)
	if stdin, ok := cmd.InOrStdin().(*os.File); ok && path == "-" {
		in, _ = stdin.Stat()
	}
	out, err := os.Stat(f.report)
	if err == nil && out.IsDir() {
		return fmt.Errorf("--report: %s is a folder", f.report)
	}
	if os.SameFile(in, out) {
		return usagef("--report would overwrite the evidence in %s", f.report)
	}
	return nil
}

func warnAboutScores(w io.Writer, scores *score.Scores) {
	warn := func(format string, args ...any) { fmt.Fprintf(w, "molt: warning: "+format+"\n", args...) }
	if scores.Len() == 0 {
		warn("no evidence is dated at or before --at")
	}
	if !scores.Converged() {
		warn("the scores did not converge in %d rounds; those of the last round are shown", scores.Rounds())
	}
	anchors := scores.Anchors()
	for _, did := range anchors {
		if _, ok := scores.Lookup(did); !ok {
			warn("the trust anchor %s is not in the evidence", did)
		}
	}
	if need := score.DefaultParams().MinEndorsers; len(anchors) > 0 && len(anchors) < need {
		warn("it takes %d trust anchors to give any other agent a score by endorsement", need)
	}
}

func printClusters(cmd *cobra.Command, scores *score.Scores) error {
	clusters, err := scores.Clusters(cmd.Context())
	if err != nil {
		return err
	}
	out := bufio.NewWriter(cmd.OutOrStdout())
	for _, c := range clusters {
		if err := json.NewEncoder(out).Encode(c); err != nil {
			return err
		}
	}
	return out.Flush()
}
