package a2a

import (
	"cmp"
	"encoding/json"
	"errors"
	"strconv"

	"github.com/molt-go/molt/internal/strictjson"
)

// ArtifactMember is the member of a MoltProtocol part that holds a [Label]. That
// part and those after it, up to the next label, belong to the artifact.
const ArtifactMember = "artifact"

// A Label is all of an artifact but its parts.
type Label struct {
	ID          string   `json:"artifactId"`
	Name        string   `json:"name,omitempty"`
	Description string   `json:"description,omitempty"`
	Metadata    Object   `json:"metadata,omitempty"`
	Extensions  []string `json:"extensions,omitempty"`
}

// An Artifact is a result of a task.
type Artifact struct {
	Label
	Parts Parts `json:"parts"`
}

// UnmarshalJSON reads an artifact of either version. As with a [Message], it must have an id or parts.
func (a *Artifact) UnmarshalJSON(data []byte) error {
	type plain Artifact
	if err := strictjson.Unmarshal(data, (*plain)(a)); err != nil {
		return err
	}
	if a.ID == "" && a.Parts == nil {
		return errors.New(`an artifact needs an "artifactId" and "parts"`)
	}
	return nil
}

// SplitArtifacts reads an answer in which each artifact's first part has its label. It
// returns the parts that come before any label, and the artifacts. A label whose id
// was seen before continues that artifact.
func SplitArtifacts(parts Parts) (loose Parts, artifacts []Artifact) {
	position := map[string]int{}
	for _, run := range Runs(Label{}, parts) {
		switch at, seen := position[run.ID]; {
		case run.ID == "":
			loose = run.Parts
		case seen:
			artifacts[at].Parts = append(artifacts[at].Parts, run.Parts...)
		default:
			position[run.ID] = len(artifacts)
			artifacts = append(artifacts, run)
		}
	}
	return loose, artifacts
}

// Runs cuts the parts at each label, and gives a label that has no id one of its
// own. The parts before any label have the given one.
func Runs(first Label, parts Parts) (runs []Artifact) {
	for _, part := range parts {
		if label, ok := labelOf(part); ok {
			label.ID = cmp.Or(label.ID, "artifact-"+strconv.Itoa(len(runs)+1))
			runs = append(runs, Artifact{Label: label})
		} else if runs == nil {
			runs = append(runs, Artifact{Label: first})
		}
		run := &runs[len(runs)-1]
		run.Parts = append(run.Parts, part)
	}
	return runs
}

func labelOf(part json.RawMessage) (label Label, ok bool) {
	value := strictjson.Member(part, ArtifactMember)
	ok = value != nil && strictjson.Unmarshal(value, &label) == nil
	return label, ok
}
