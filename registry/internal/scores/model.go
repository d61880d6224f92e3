package scores

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/store"
)

// ErrOtherModel means that the database is scored with other settings than the configured ones.
var ErrOtherModel = errors.New("the scoring settings differ from the database's")

// A model is all that decides scores, besides the evidence. The database keeps it, so
// that the replicas sign the same scores.
type model struct {
	Method  string       `json:"method"`
	Anchors []string     `json:"anchors"`
	Params  score.Params `json:"params"`
}

func modelOf(s *score.Scores) model { return model{s.Method(), s.Anchors(), s.Params()} }

func (m model) equal(other model) bool {
	return m.Method == other.Method && m.Params == other.Params && slices.Equal(m.Anchors, other.Anchors)
}

// options returns the options that compute by m.
func (m model) options() ([]score.Option, error) {
	params, anchors := score.WithParams(m.Params), score.WithAnchors(m.Anchors...)
	switch strings.TrimSuffix(m.Method, "+custom") {
	case score.MethodReference:
		return []score.Option{params}, nil
	case score.MethodAnchored:
		return []score.Option{params, anchors}, nil
	case score.MethodBounded:
		return []score.Option{params, anchors, score.WithBoundedGain()}, nil
	}
	return nil, fmt.Errorf("the database is scored by the method %q, which this version does not have", m.Method)
}

// differenceTo says in words how the database's model m differs from own.
func (m model) differenceTo(own model) string {
	switch {
	case m.Method != own.Method && len(m.Anchors) > 0:
		return fmt.Sprintf("it has the method %s with the anchors %s, not %s", m.Method, strings.Join(m.Anchors, ","), own.Method)
	case m.Method != own.Method:
		return fmt.Sprintf("it has the method %s, not %s", m.Method, own.Method)
	case m.Params != own.Params:
		return fmt.Sprintf("it has the parameters %+v", m.Params)
	}
	return fmt.Sprintf("it has the anchors %s, not %s", strings.Join(m.Anchors, ","), strings.Join(own.Anchors, ","))
}

func parseModel(data []byte) (m model, err error) {
	if err := json.Unmarshal(data, &m); err != nil {
		return model{}, fmt.Errorf("the database's scoring settings: %w", err)
	}
	return m, nil
}

// agreeOnModel gives the configured model to a database that has none. It refuses a
// database with another, unless the operator has asked for the change.
func (h *Handlers) agreeOnModel(ctx context.Context) error {
	empty, err := new(score.Graph).Compute(ctx, h.Now().Time, h.Config.ScoreOptions...)
	if err != nil {
		return err
	}
	own := modelOf(empty)
	encoded, err := json.Marshal(own)
	if err != nil {
		return err
	}
	return h.Store.Write(ctx, func(w *store.Writer) error {
		data, err := w.Setting(ctx, store.ScoreModelSetting, encoded)
		if err != nil {
			return err
		}
		stored, err := parseModel(data)
		switch {
		case err == nil && stored.equal(own):
			return nil
		case h.Config.ChangeScoring:
			return w.ReplaceScoreModel(ctx, encoded)
		case err != nil:
			return err
		}
		return fmt.Errorf("%w: %s", ErrOtherModel, stored.differenceTo(own))
	})
}

// storedModel returns the database's model, which another replica may have changed.
func (h *Handlers) storedModel(ctx context.Context) (model, error) {
	data, err := h.Store.ScoreModel(ctx)
	if err != nil {
		return model{}, err
	}
	return parseModel(data)
}
