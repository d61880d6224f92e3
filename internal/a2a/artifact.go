package a2a

import (
	"cmp"
	"encoding/json"
	"slices"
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

// MoltParts returns the artifact's parts, with its label on the first.
func (a Artifact) MoltParts() (Parts, error) {
	if len(a.Parts) == 0 {
		return nil, nil
	}
	first, err := strictjson.UnmarshalOpen(a.Parts[0], new(labeledJSON))
	if err != nil {
		return nil, err
	}
	parts := slices.Clone(a.Parts)
	parts[0], err = strictjson.MarshalOpen(labeledJSON{&a.Label}, first)
	return parts, err
}

type labeledJSON struct {
	Label *Label `json:"artifact"`
}

// SplitArtifacts undoes [Artifact.MoltParts]. It returns the parts that come
// before any label, and the artifacts. A label whose id was seen before continues that artifact.
func SplitArtifacts(parts Parts) (loose Parts, artifacts []Artifact) {
	position := map[string]int{}
	into := &loose
	for _, part := range parts {
		if label, ok := labelOf(part); ok {
			label.ID = cmp.Or(label.ID, "artifact-"+strconv.Itoa(len(artifacts)+1))
			if _, seen := position[label.ID]; !seen {
				position[label.ID] = len(artifacts)
				artifacts = append(artifacts, Artifact{Label: label})
			}
			into = &artifacts[position[label.ID]].Parts
		}
		*into = append(*into, part)
	}
	return loose, artifacts
}

func labelOf(part json.RawMessage) (label Label, ok bool) {
	value := strictjson.Member(part, ArtifactMember)
	ok = value != nil && strictjson.Unmarshal(value, &label) == nil
	return label, ok
}
