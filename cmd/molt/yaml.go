package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/molt-go/molt/internal/strictjson"
)

// maxYAMLExpansion bounds the JSON that aliases can make of a small file.
const maxYAMLExpansion = 1 << 20

var (
	jsonNumber = regexp.MustCompile(`^-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?$`)
	// otherNumber matches what some version of YAML reads as a number: octal,
	// hexadecimal, binary, grouped digits, base 60, infinity and the like.
	otherNumber = regexp.MustCompile(`^[-+]?(0[xX][[:xdigit:]_]+|0[oObB][\d_]+|(\d[\d_]*(:\d\d?)*(\.[\d_]*)?|\.\d[\d_]*)([eE][-+]?\d+)?|\.(?i:inf|nan))$`)
	// spacedTime matches a time that has a zone, as Python and Ruby write it in YAML.
	spacedTime = regexp.MustCompile(`^(\d{4}-\d\d-\d\d) (\d\d:\d\d:\d\d(?:\.\d+)?) ?(Z|[-+]\d\d:\d\d)$`)
	// yamlLineBreak matches what the parser counts as the end of a line.
	yamlLineBreak = regexp.MustCompile("\r\n|[\n\r\u0085\u2028\u2029]")
)

// A yamlConverter writes YAML as JSON. The versions of YAML disagree about the types
// of values without quotes, so it takes none of them from the parser. Such a value is
// a number, true, false or null if JSON would spell it so, and keeps every digit. It
// is refused if it only resembles one. All else, NO and timestamps included, is text.
type yamlConverter struct {
	source [][]rune
	out    bytes.Buffer
	lines  map[string]int
}

// yamlToJSON converts one document. lines gives the line of each member and element
// by its path, such as "mandate.purpose[0]".
func yamlToJSON(data []byte) (converted []byte, lines map[string]int, err error) {
	root, err := parseYAML(data)
	if err != nil {
		return nil, nil, err
	}
	c := yamlConverter{lines: map[string]int{}}
	for _, line := range yamlLineBreak.Split(string(data), -1) {
		c.source = append(c.source, []rune(line))
	}
	if err := c.value(root, "", 0); err != nil {
		return nil, nil, err
	}
	return c.out.Bytes(), c.lines, nil
}

func parseYAML(data []byte) (root *yaml.Node, err error) {
	decoder := yaml.NewDecoder(bytes.NewReader(data))
	for {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF) && root == nil:
			return nil, errors.New("the file is empty")
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, fmt.Errorf("%w (indent with spaces, and put quotes around text that begins with * or another sign)", err)
		}
		switch content := document.Content[0]; {
		case content.Kind == yaml.ScalarNode && content.Style == 0 && content.Value == "":
			// A stray "---" begins a document that says nothing.
		case root != nil:
			return nil, atNode(&document, "a second document begins; keep one in each file")
		default:
			root = content
		}
	}
}

func atNode(n *yaml.Node, format string, args ...any) error {
	return fmt.Errorf("line %d: %s", n.Line, fmt.Sprintf(format, args...))
}

func (c *yamlConverter) value(n *yaml.Node, path string, depth int) error {
	switch {
	case depth >= strictjson.MaxDepth:
		return atNode(n, "the values nest more than %d deep; an alias must not refer to what holds it", strictjson.MaxDepth)
	case c.out.Len() > maxYAMLExpansion:
		return atNode(n, "with its aliases written out, the document is larger than %d bytes", maxYAMLExpansion)
	case n.Style&yaml.TaggedStyle != 0 && (n.Kind != yaml.ScalarNode || n.Tag != "!!str"):
		return atNode(n, "%.40q is a YAML tag; remove it, or put the text in quotes", n.Tag)
	case n.Kind == yaml.ScalarNode && n.Style&yaml.TaggedStyle == 0 && c.written(n, 1) == "!":
		return atNode(n, "a lone ! is a YAML tag, which would be dropped; remove it, or put the text in quotes")
	}
	switch n.Kind {
	case yaml.AliasNode:
		return c.value(n.Alias, path, depth)
	case yaml.MappingNode:
		return c.mapping(n, path, depth)
	case yaml.SequenceNode:
		return c.sequence(n, path, depth)
	}
	text, err := c.scalar(n)
	c.out.Write(text)
	return err
}

// locate records the line of a path. Long paths name nothing that we know, and
// would take memory out of proportion to the file.
func (c *yamlConverter) locate(path string, n *yaml.Node) string {
	const longest = 128
	if len(path) > longest {
		return path[:longest]
	}
	c.lines[path] = n.Line
	return path
}

func (c *yamlConverter) mapping(n *yaml.Node, path string, depth int) error {
	seen := map[string]int{}
	c.out.WriteByte('{')
	for i := 0; i < len(n.Content); i += 2 {
		key := n.Content[i]
		if i > 0 {
			c.out.WriteByte(',')
		}
		if err := c.key(key, depth); err != nil {
			return err
		}
		if first, twice := seen[key.Value]; twice {
			return atNode(key, "%.40q was already given in line %d; keep one", key.Value, first)
		}
		seen[key.Value] = key.Line
		c.out.WriteByte(':')
		member := c.locate(strings.TrimPrefix(path+"."+key.Value, "."), key)
		if err := c.value(n.Content[i+1], member, depth+1); err != nil {
			return err
		}
	}
	return c.out.WriteByte('}')
}

func (c *yamlConverter) key(n *yaml.Node, depth int) error {
	switch {
	case n.Kind != yaml.ScalarNode:
		return atNode(n, "a key must be a name; put quotes around text that has braces")
	case n.Tag == "!!merge":
		return atNode(n, "a merge key (<<) hides which value wins; write the members out")
	}
	start := c.out.Len()
	if err := c.value(n, "", depth); err != nil {
		return err
	}
	if c.out.Bytes()[start] != '"' {
		return atNode(n, "the key %.40s is not a name; put it in quotes, or if it is part of a number, remove the comma before it", n.Value)
	}
	return nil
}

func (c *yamlConverter) sequence(n *yaml.Node, path string, depth int) error {
	c.out.WriteByte('[')
	for i, element := range n.Content {
		if i > 0 {
			c.out.WriteByte(',')
		}
		if c.spansLines(element) {
			// Two denied actions that run together would deny nothing.
			return atNode(element, `the entry takes more than one line; begin each entry with "- ", or part them with commas`)
		}
		if err := c.value(element, c.locate(fmt.Sprintf("%s[%d]", path, i), element), depth+1); err != nil {
			return err
		}
	}
	return c.out.WriteByte(']')
}

func (c *yamlConverter) spansLines(n *yaml.Node) bool {
	if n.Kind != yaml.ScalarNode || !strings.ContainsAny(n.Value, " \n") {
		return false
	}
	return strings.Contains(n.Value, "\n") || n.Style == 0 && c.written(n, utf8.RuneCountInString(n.Value)) != n.Value
}

// written returns up to length characters of the file, from where n begins to the end of that line.
func (c *yamlConverter) written(n *yaml.Node, length int) string {
	line := c.source[min(n.Line, len(c.source))-1]
	start := min(n.Column-1, len(line))
	return string(line[start:min(start+length, len(line))])
}

// scalar returns the JSON of a single value.
func (c *yamlConverter) scalar(n *yaml.Node) ([]byte, error) {
	switch text := n.Value; {
	case n.Style != 0: // It is in quotes, a block, or tagged !!str.
	case text == "":
		return nil, atNode(n, "a value is missing; give one, write [] or {} for an empty one, or remove the line")
	case text == "~":
		return nil, atNode(n, `~ is YAML for no value; remove the line, or write "~" for the character`)
	case text == "true", text == "True", text == "TRUE", text == "false", text == "False", text == "FALSE", text == "null", text == "Null", text == "NULL":
		return []byte(strings.ToLower(text)), nil
	case jsonNumber.MatchString(text):
		return []byte(text), nil
	case spacedTime.MatchString(text):
		return json.Marshal(spacedTime.ReplaceAllString(text, "${1}T${2}${3}"))
	case otherNumber.MatchString(text):
		if len(text) > 32 {
			text = "a long number" // The file may be a wallet's key, given by mistake.
		}
		return nil, atNode(n, "readers of YAML disagree about %s; write a plain decimal such as 1000 or 0.5, or put text in quotes", text)
	}
	return json.Marshal(n.Value)
}
