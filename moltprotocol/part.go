package moltprotocol

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/molt-go/molt/internal/strictjson"
)

// The part types that the protocol defines. Others pass through.
const (
	PartText = "text"
	PartData = "data"
	PartFile = "file"
)

// A Part is one piece of a message. Type says which fields count.
type Part struct {
	Type string
	Text string          // text
	Data json.RawMessage // data

	MimeType string // file
	URI      string // file, by reference
	Bytes    []byte // file, inline

	// Extra holds all other members, and so all of a part of an unknown type.
	Extra map[string]json.RawMessage
}

// TextPart returns a part that holds text.
func TextPart(text string) Part { return Part{Type: PartText, Text: text} }

// DataPart returns a part that holds v as JSON.
func DataPart(v any) (Part, error) {
	data, err := strictjson.Marshal(v)
	if err == nil {
		err = strictjson.Check(data) // raw JSON may hold what a receiver would refuse
	}
	if err != nil {
		return Part{}, fmt.Errorf("%w data part: %w", ErrMalformed, err)
	}
	return Part{Type: PartData, Data: data}, nil
}

type (
	anyPartJSON struct {
		Type string `json:"type"`
	}
	textPartJSON struct {
		Type string `json:"type"`
		Text string `json:"text"`
	}
	dataPartJSON struct {
		Type string          `json:"type"`
		Data json.RawMessage `json:"data,omitempty"`
	}
	filePartJSON struct {
		Type     string  `json:"type"`
		MimeType string  `json:"mimeType,omitempty"`
		URI      string  `json:"uri,omitempty"`
		Bytes    *string `json:"bytes,omitempty"`
	}
)

var errNoPartType = errors.New(`a part needs a "type"`)

// Most parts, and nearly all pieces of a stream, are a text with nothing to escape
// between these two. They are read and written without reflection.
const (
	plainTextStart = `{"type":"text","text":"`
	plainTextEnd   = `"}`
)

func needsNoEscape(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool {
		return r < ' ' || r == '"' || r == '\\' || r == '\u2028' || r == '\u2029' || r == utf8.RuneError
	})
}

// plainText reports whether data is a text part in the plain form, and returns its text.
func plainText(data []byte) (string, bool) {
	rest, starts := bytes.CutPrefix(data, []byte(plainTextStart))
	middle, ends := bytes.CutSuffix(rest, []byte(plainTextEnd))
	if !starts || !ends {
		return "", false
	}
	text := string(middle)
	return text, needsNoEscape(text)
}

// MarshalJSON writes the members of the part's type, and Extra.
func (p Part) MarshalJSON() ([]byte, error) {
	if p.Type == PartText && len(p.Extra) == 0 && needsNoEscape(p.Text) {
		return []byte(plainTextStart + p.Text + plainTextEnd), nil
	}
	var known any = anyPartJSON{p.Type}
	switch p.Type {
	case "":
		return nil, errNoPartType
	case PartText:
		known = textPartJSON{p.Type, p.Text}
	case PartData:
		known = dataPartJSON{p.Type, p.Data}
	case PartFile:
		file := filePartJSON{Type: p.Type, MimeType: p.MimeType, URI: p.URI}
		if p.Bytes != nil {
			encoded := base64.StdEncoding.EncodeToString(p.Bytes)
			file.Bytes = &encoded
		}
		known = file
	}
	return strictjson.MarshalOpen(known, p.Extra)
}

// UnmarshalJSON reads a part of any type.
func (p *Part) UnmarshalJSON(data []byte) (err error) {
	if text, ok := plainText(data); ok {
		*p = TextPart(text)
		return nil
	}
	*p = Part{}
	for name, value := range strictjson.Members(data) {
		if string(name) == "type" {
			_ = json.Unmarshal(value, &p.Type) // a fault shows when the whole part is read
		}
	}
	switch p.Type {
	case PartText:
		var w textPartJSON
		p.Extra, err = strictjson.UnmarshalOpen(data, &w)
		p.Text = w.Text
	case PartData:
		var w dataPartJSON
		p.Extra, err = strictjson.UnmarshalOpen(data, &w)
		p.Data = w.Data
	case PartFile:
		var w filePartJSON
		p.Extra, err = strictjson.UnmarshalOpen(data, &w)
		p.MimeType, p.URI = w.MimeType, w.URI
		if err == nil && w.Bytes != nil {
			// The protocol says only "base64", so take both alphabets, padded or not.
			standard := strings.NewReplacer("-", "+", "_", "/", "=", "").Replace(*w.Bytes)
			if p.Bytes, err = base64.RawStdEncoding.DecodeString(standard); err != nil {
				err = errors.New(`the "bytes" of a file part are not base64`)
			}
		}
	default:
		p.Extra, err = strictjson.UnmarshalOpen(data, new(anyPartJSON))
		if err == nil && p.Type == "" {
			err = errNoPartType
		}
	}
	return err
}
