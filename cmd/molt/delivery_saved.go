package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strconv"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/textfile"
)

// maxSavedDelivery leaves room for the largest body in base64, or for a HAR file's other entries.
const maxSavedDelivery = 64 << 20

var errNoEntries = errors.New("--entry is for a HAR file, and this is none")

// A savedDelivery is a request as a file holds it, not yet verified.
type savedDelivery struct {
	header http.Header
	body   []byte
	// size is the body's length according to the file, apart from Content-Length, or 0.
	size int
	// unfinished means that the body was in chunks, and the last one is missing.
	unfinished bool
	// unmarkedBase64 means that the body was decoded although the file does not name an encoding.
	unmarkedBase64 bool
}

func readDelivery(cmd *cobra.Command, path, bodyPath string, entry int) (savedDelivery, error) {
	data, err := readBytes(cmd, path)
	if err != nil {
		return savedDelivery{}, err
	}
	saved, err := parseSavedDelivery(data, entry)
	if err != nil {
		return saved, fmt.Errorf("%s: %w", path, err)
	}
	if bodyPath != "" {
		if len(bytes.TrimSpace(saved.body)) > 0 {
			return saved, usagef("%s has a body of its own, so --body cannot be given", path)
		}
		if saved.body, err = readBytes(cmd, bodyPath); err != nil {
			return saved, err
		}
		// An editor's encoding is undone, and bytes that are no text stay as they are.
		if text, err := textfile.Decode(saved.body); err == nil {
			saved.body = text
		}
	}
	// What follows the announced length is the editor's, not the carrier's.
	if n, ok := saved.contentLength(); ok && n < len(saved.body) && len(bytes.TrimSpace(saved.body[n:])) == 0 {
		saved.body = saved.body[:n]
	}
	return saved, nil
}

// readBytes reads a file, or standard input for "-", without asking that it be text.
func readBytes(cmd *cobra.Command, path string) ([]byte, error) {
	from := cmd.InOrStdin()
	if path != "-" {
		f, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		from = f
	}
	data, err := netguard.ReadAll(from, maxSavedDelivery)
	if errors.Is(err, netguard.ErrTooLarge) {
		return nil, fmt.Errorf("%s is larger than %d MiB", path, maxSavedDelivery>>20)
	}
	return data, err
}

// parseSavedDelivery reads any of the forms. An entry of 0 means a HAR file's only delivery.
func parseSavedDelivery(data []byte, entry int) (savedDelivery, error) {
	text, notText := textfile.Decode(data)
	switch {
	case notText == nil && bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")):
		return parseJSONDelivery(text, entry)
	case notText == nil && entry != 0:
		return savedDelivery{}, errNoEntries
	case notText == nil:
		return parseHTTPDelivery(text)
	case endsInsideCharacter(data):
		return savedDelivery{}, errors.New("it was cut short: it ends in the middle of a character")
	}
	// A chunk may end inside a character, and then only the joined body is text.
	if saved, err := parseHTTPDelivery(data); err == nil && entry == 0 && isChunked(saved.header) && utf8.Valid(saved.body) {
		return saved, nil
	}
	return savedDelivery{}, notText
}

// endsInsideCharacter reports whether data is UTF-8 up to the beginning of a last character.
func endsInsideCharacter(data []byte) bool {
	for i := max(0, len(data)-utf8.UTFMax+1); i < len(data); i++ {
		if !utf8.FullRune(data[i:]) {
			return utf8.Valid(data[:i])
		}
	}
	return false
}

func (s savedDelivery) contentLength() (n int, ok bool) {
	n, err := strconv.Atoi(s.header.Get("Content-Length"))
	return n, err == nil && n >= 0
}

// cutShort returns what shows that the body's end is missing, or "". A body that is
// whole JSON was not cut, however short it is: something has rewritten it.
func (s savedDelivery) cutShort() string {
	length, _ := s.contentLength()
	switch {
	case json.Valid(s.body):
		return ""
	case length > len(s.body):
		return fmt.Sprintf("Content-Length says %d bytes, and %d were saved", length, len(s.body))
	case s.size > len(s.body):
		return fmt.Sprintf("bodySize says %d bytes, and %d were saved", s.size, len(s.body))
	case s.unfinished:
		return fmt.Sprintf("its chunks break off after %d bytes", len(s.body))
	case endsEarly(s.body):
		return fmt.Sprintf("its JSON ends early, after %d bytes", len(s.body))
	}
	return ""
}

// defaultWebhookBody is the most that moltua's webhooks read unless they are told otherwise.
const defaultWebhookBody = 4 << 20

// obstacles returns why a webhook may have refused the request although its body is the one that was signed.
func (s savedDelivery) obstacles() (notes []string) {
	if length, ok := s.contentLength(); ok && length != len(s.body) {
		notes = append(notes, fmt.Sprintf("Content-Length says %d bytes, and the signed body has %d", length, len(s.body)))
	}
	if s.unfinished {
		notes = append(notes, "its last chunk is missing")
	}
	if encoding := s.header.Get("Content-Encoding"); encoding != "" && encoding != "identity" {
		notes = append(notes, fmt.Sprintf("its Content-Encoding is %.40q, and the signed body is not encoded", encoding))
	}
	if len(s.body) > defaultWebhookBody {
		notes = append(notes, fmt.Sprintf("its body is over %d MiB, which needs moltua.WithMaxBodyBytes", defaultWebhookBody>>20))
	}
	return notes
}

// endsEarly reports whether data is the beginning of a JSON value, and no more.
func endsEarly(data []byte) bool {
	err := json.NewDecoder(bytes.NewReader(bytes.TrimSpace(data))).Decode(new(json.RawMessage))
	return errors.Is(err, io.ErrUnexpectedEOF)
}
