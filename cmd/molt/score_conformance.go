package main

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"

	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/testvectors"
)

func init() { addRunner(testvectors.Cases[testvectors.Score], checkScore) }

func checkScore(c testvectors.Score) error {
	var graph score.Graph
	for i, raw := range c.Evidence {
		e, err := score.ParseEvidence(raw)
		if err == nil {
			err = graph.Add(e)
		}
		if err != nil {
			return fmt.Errorf("evidence %d: %w", i+1, err)
		}
	}
	var opts []score.Option
	if c.Anchors != nil {
		opts = append(opts, score.WithAnchors(c.Anchors...))
	}
	scores, err := graph.Compute(context.Background(), c.Now, opts...)
	if err != nil {
		return err
	}
	for _, did := range slices.Sorted(maps.Keys(c.Expect)) {
		result, _ := scores.Lookup(did)
		if err := checkScoreMembers(result, c.Expect[did]); err != nil {
			return fmt.Errorf("%s: %w", did, err)
		}
	}
	for r := range scores.All() {
		if c.Expect[r.DID] == nil {
			return fmt.Errorf("%s is scored but not expected", r.DID)
		}
	}
	return nil
}

// checkScoreMembers compares what "molt score" would print with what a case expects.
func checkScoreMembers(result score.Result, expect map[string]any) error {
	line, err := json.Marshal(result)
	if err != nil {
		return err
	}
	var printed map[string]any
	if err := json.Unmarshal(line, &printed); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(expect)) {
		got, known := printed[name]
		if !known {
			return fmt.Errorf("unknown member %q", name)
		}
		x, gotNumber := got.(float64)
		y, wantNumber := expect[name].(float64)
		if near := gotNumber && wantNumber && math.Abs(x-y) <= 0.001; !near && !reflect.DeepEqual(got, expect[name]) {
			return fmt.Errorf("%s is %v, want %v", name, got, expect[name])
		}
	}
	return nil
}
