package keyfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// fromText finds out which form the text has.
func fromText(text string, said label) (Key, error) {
	text = unwrap(withoutComments(text))
	inner, text := cutLabel(text)
	if inner != noLabel {
		if said != noLabel && said != inner {
			return Key{}, fmt.Errorf("the key is labelled both %q and %q", said, inner)
		}
		said, text = inner, strings.TrimSpace(text)
	}
	switch {
	case text == "":
		return Key{}, fmt.Errorf("it is empty: %w", ErrUnknownForm)
	case text[0] == '{':
		return fromObject(text)
	case strings.Contains(text, pemBegin):
		return fromPEM(text)
	case text[0] == '[':
		return fromArray(text, said)
	case strings.HasPrefix(text, "PuTTY-User-Key-File"):
		return Key{}, errors.New(`this is a PuTTY key: convert it with "puttygen FILE -O private-openssh -o NEW"`)
	case strings.HasPrefix(text, "---- BEGIN SSH2"):
		return Key{}, errors.New(`this is an SSH key in the form of RFC 4716: convert it with "ssh-keygen -i -f FILE"`)
	case sshLine.MatchString(text):
		return fromSSHLine(text)
	}
	return fromWords(strings.Fields(text), said)
}

// comment asks for a space after the slashes, which base64 can begin with.
var comment = regexp.MustCompile("^(#|// |```[a-z]*$)")

// withoutComments trims each line, and drops those that are blank, comments or fences of Markdown.
func withoutComments(text string) string {
	var lines []string
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '\n' || r == '\r' }) {
		line = strings.TrimSpace(line)
		if line != "" && !comment.MatchString(line) {
			lines = append(lines, line)
		}
	}
	return strings.Join(lines, "\n")
}

// assignment matches a line of a .env file. What follows the "=" tells it from base64 with padding.
var assignment = regexp.MustCompile(`(?s)^(?:export +)?[A-Za-z_]\w*=([^=\s].*)$`)

// unwrap removes the name and the quotes that an environment variable is written with.
func unwrap(text string) string {
	if match := assignment.FindStringSubmatch(text); match != nil {
		text = match[1]
	}
	var unquoted string
	if strings.HasPrefix(text, `"`) && json.Unmarshal([]byte(text), &unquoted) == nil {
		return strings.TrimSpace(unquoted)
	}
	return strings.TrimSpace(strings.Trim(text, "\"'`“”‘’"))
}
