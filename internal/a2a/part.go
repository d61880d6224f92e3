package a2a

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/molt-go/molt/internal/strictjson"
)

// Parts are the parts of a message or an artifact, each a JSON object in
// MoltProtocol's form. A2A's filename and mediaType are its name and mimeType.
type Parts []json.RawMessage

// PartsFromMolt splits a JSON array of MoltProtocol parts that has been checked before.
func PartsFromMolt(array []byte) Parts {
	parts := Parts{}
	for _, part := range strictjson.Elements(array) {
		parts = append(parts, part)
	}
	return parts
}

// UnmarshalJSON reads an array of A2A parts with [ReadPart].
func (p *Parts) UnmarshalJSON(array []byte) error {
	if string(array) == "null" {
		return nil
	}
	if !bytes.HasPrefix(array, []byte("[")) {
		return errors.New(`"parts" must be an array`)
	}
	parts := Parts{}
	for i, original := range strictjson.Elements(array) {
		part, err := ReadPart(original)
		if err != nil {
			return fmt.Errorf("part %d: %w", i+1, err)
		}
		parts = append(parts, part)
	}
	*p = parts
	return nil
}

// The types of parts, which A2A 0.3 calls kinds.
const (
	partText = "text"
	partData = "data"
	partFile = "file"
)

// partJSON has the members of a part in both versions.
type partJSON struct {
	Kind      string          `json:"kind,omitempty"` // 0.3
	Text      *string         `json:"text,omitempty"`
	Data      json.RawMessage `json:"data,omitempty"`
	File      *fileJSON       `json:"file,omitempty"`      // 0.3
	Raw       *string         `json:"raw,omitempty"`       // 1.0
	URL       *string         `json:"url,omitempty"`       // 1.0
	Filename  string          `json:"filename,omitempty"`  // 1.0
	MediaType string          `json:"mediaType,omitempty"` // 1.0
	Metadata  Object          `json:"metadata,omitempty"`
}

type fileJSON struct {
	Name     string  `json:"name,omitempty"`
	MimeType string  `json:"mimeType,omitempty"`
	URI      *string `json:"uri,omitempty"`
	Bytes    *string `json:"bytes,omitempty"`
}

type moltPartJSON struct {
	Type string          `json:"type"`
	Text *string         `json:"text,omitempty"`
	Data json.RawMessage `json:"data,omitempty"`
	fileJSON
	Metadata Object `json:"metadata,omitempty"`
}

// ReadPart returns a part of either version in MoltProtocol's form. Members that
// A2A does not define survive, unless MoltProtocol gives their names a meaning.
func ReadPart(original []byte) (json.RawMessage, error) {
	var w partJSON
	extra, err := strictjson.UnmarshalOpen(original, &w)
	if err != nil {
		return nil, err
	}
	part := moltPartJSON{Type: w.Kind, Metadata: w.Metadata, fileJSON: fileJSON{Name: w.Filename, MimeType: w.MediaType}}
	if w.Kind == "" {
		if part.Type, err = w.content(); err != nil {
			return nil, err
		}
	}
	switch part.Type {
	case partText:
		if w.Text == nil {
			return nil, errors.New(`it needs a "text"`)
		}
		part.Text = w.Text
	case partData:
		if w.Data == nil {
			return nil, errors.New(`it needs "data"`)
		}
		part.Data = w.Data
	case partFile:
		if part.fileJSON, err = w.file(); err != nil {
			return nil, err
		}
	default:
		return retag(original, w.Kind)
	}
	dropMembers(extra, "type", "name", "mimeType", "uri", "bytes", ArtifactMember)
	return strictjson.MarshalOpen(part, extra)
}

// content returns the type of a part that does not state its kind.
func (w *partJSON) content() (string, error) {
	var types []string
	if w.Text != nil {
		types = append(types, partText)
	}
	for _, present := range [...]bool{w.Raw != nil, w.URL != nil, w.File != nil} {
		if present {
			types = append(types, partFile)
		}
	}
	// Null is a value for data, but beside other content it only says that there is none.
	if w.Data != nil && (string(w.Data) != "null" || len(types) == 0) {
		types = append(types, partData)
	}
	if len(types) != 1 {
		return "", errors.New(`it needs a "kind", or exactly one of "text", "raw", "url" and "data"`)
	}
	return types[0], nil
}

func (w *partJSON) file() (fileJSON, error) {
	file := *cmp.Or(w.File, &fileJSON{Name: w.Filename, MimeType: w.MediaType, URI: w.URL, Bytes: w.Raw})
	if file.URI == nil && file.Bytes == nil {
		return fileJSON{}, errors.New(`it needs a "file" with "uri" or "bytes"`)
	}
	if file.Bytes != nil {
		encoded, ok := standardBase64(*file.Bytes)
		if !ok {
			return fileJSON{}, errors.New("the bytes of its file are not base64")
		}
		file.Bytes = &encoded
	}
	return file, nil
}

// standardBase64 takes either alphabet, padded or not, as ProtoJSON and MoltProtocol do.
func standardBase64(text string) (string, bool) {
	decoded, err := base64.RawStdEncoding.DecodeString(strings.NewReplacer("-", "+", "_", "/", "=", "").Replace(text))
	return base64.StdEncoding.EncodeToString(decoded), err == nil
}

// retag turns a part of a kind that A2A does not define into one of that type.
func retag(original []byte, kind string) (json.RawMessage, error) {
	var w struct {
		Kind string `json:"kind"`
	}
	extra, err := strictjson.UnmarshalOpen(original, &w)
	if err != nil {
		return nil, err
	}
	dropMembers(extra, "type", ArtifactMember)
	return strictjson.MarshalOpen(struct {
		Type string `json:"type"`
	}{kind}, extra)
}

// in returns the parts as a version writes them.
func (p Parts) in(v Version) []partJSON {
	parts := make([]partJSON, len(p))
	for i, part := range p {
		parts[i] = writePart(part, v)
	}
	return parts
}

// writePart makes a data part that holds the whole original of whatever the
// version has no form for, so that nothing is lost and no client chokes.
func writePart(original json.RawMessage, v Version) partJSON {
	var part moltPartJSON
	for name, value := range strictjson.Members(original) {
		part.set(string(name), value)
	}
	w := partJSON{Metadata: part.Metadata}
	file, isFile := part.oneSource()
	switch {
	case part.Type == partText:
		w.Kind, w.Text = partText, cmp.Or(part.Text, new(string))
	case part.Type == partData && (isObject(part.Data) || v == V1 && part.Data != nil):
		w.Kind, w.Data = partData, part.Data
	case isFile && v == V03:
		w.Kind, w.File = partFile, &file
	case isFile:
		w.Raw, w.URL = file.Bytes, file.URI
	default:
		w.Kind, w.Data = partData, original
		part.Name, part.MimeType = "", "" // they describe the original, not this part
	}
	if v == V1 {
		w.Kind, w.Filename, w.MediaType = "", part.Name, part.MimeType
	}
	return w
}

// set ignores a member of the wrong type, since MoltProtocol leaves most of them open.
func (p *moltPartJSON) set(name string, value []byte) {
	switch name {
	case "type":
		p.Type = textOf(value)
	case "text":
		p.Text = optionalText(value)
	case "data":
		p.Data = value
	case "name":
		p.Name = textOf(value)
	case "mimeType":
		p.MimeType = textOf(value)
	case "uri":
		p.URI = optionalText(value)
	case "bytes":
		p.Bytes = optionalText(value)
	case "metadata":
		if isObject(value) {
			p.Metadata = value
		}
	}
}

// oneSource returns a file part's file with either its bytes or its URI, since A2A allows only one.
func (p *moltPartJSON) oneSource() (fileJSON, bool) {
	file := fileJSON{Name: p.Name, MimeType: p.MimeType}
	hasURI := p.URI != nil && *p.URI != ""
	switch {
	case p.Type != partFile:
		return file, false
	case p.Bytes != nil && (*p.Bytes != "" || !hasURI):
		encoded, ok := standardBase64(*p.Bytes)
		file.Bytes = &encoded
		return file, ok
	}
	file.URI = p.URI
	return file, hasURI
}
