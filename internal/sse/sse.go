// Package sse reads server-sent events, as the WHATWG's HTML standard defines them.
package sse

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"
)

// MediaType is the Content-Type of an event stream.
const MediaType = "text/event-stream"

// ErrTooLarge means that an event, or one line of a stream, is over the limit.
var ErrTooLarge = errors.New("sse: an event is too large")

// IsStream reports whether a Content-Type is that of an event stream.
func IsStream(contentType string) bool {
	mediaType, _, _ := strings.Cut(contentType, ";")
	return strings.EqualFold(strings.TrimSpace(mediaType), MediaType)
}

// An Event is one event of a stream.
type Event struct {
	// Name is empty for an event that has none, which browsers call "message".
	Name string
	// ID is the latest id in the stream so far, to send back as Last-Event-ID.
	ID string
	// Data is the caller's to keep. Invalid UTF-8 is left for its decoder to refuse.
	Data []byte
}

// Read yields each event of a stream as soon as its blank line has arrived. An
// error ends the sequence. So does the end of the stream, silently, and an
// event that is unfinished then is dropped, as the standard says.
//
// An event whose data is longer than maxEventBytes is [ErrTooLarge], and so is
// any line that is too long to be a data line of that size.
func Read(r io.Reader, maxEventBytes int) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		p := parser{in: bufio.NewReader(r), limit: maxEventBytes}
		for {
			event, err := p.next()
			if err == io.EOF { //nolint:errorlint // a reader's own error may wrap io.EOF, and is no clean end
				return
			}
			if !yield(event, err) || err != nil {
				return
			}
		}
	}
}

const (
	byteOrderMark = "\ufeff"
	lineOverhead  = len(byteOrderMark + "data: ")
)

type parser struct {
	in    *bufio.Reader
	limit int

	line    []byte // reused for every line
	started bool   // the first line, which may hold a byte order mark, has been read
	afterCR bool   // the last line ended with CR, so an LF that follows belongs to it
	lastID  string
}

func (p *parser) next() (Event, error) {
	var name string
	var data []byte // each line of it, and a line feed
	for {
		line, err := p.readLine()
		if err != nil {
			return Event{}, err
		}
		if len(line) == 0 {
			if len(data) > 0 {
				return Event{Name: name, ID: p.lastID, Data: data[:len(data)-1]}, nil
			}
			name = ""
			continue
		}
		field, value, _ := bytes.Cut(line, []byte(":"))
		value = bytes.TrimPrefix(value, []byte(" "))
		switch string(field) {
		case "event":
			name = string(value)
		case "id":
			if bytes.IndexByte(value, 0) < 0 {
				p.lastID = string(value)
			}
		case "data":
			if len(data)+len(value) > p.limit {
				return Event{}, p.tooLarge()
			}
			data = append(data, value...)
			data = append(data, '\n')
		}
	}
}

// readLine returns a line that ended with CR, LF or both. It never waits for
// the byte after a CR, which may be long in coming.
func (p *parser) readLine() ([]byte, error) {
	p.line = p.line[:0]
	for {
		if _, err := p.in.Peek(1); err != nil {
			return nil, err
		}
		buffered, _ := p.in.Peek(p.in.Buffered())
		if p.afterCR {
			p.afterCR = false
			if buffered[0] == '\n' {
				_, _ = p.in.Discard(1)
				continue
			}
		}
		end := bytes.IndexAny(buffered, "\r\n")
		text := buffered
		if end >= 0 {
			text = buffered[:end]
		}
		if len(p.line)+len(text)-lineOverhead > p.limit {
			return nil, p.tooLarge()
		}
		p.line = append(p.line, text...)
		if end < 0 {
			_, _ = p.in.Discard(len(buffered))
			continue
		}
		p.afterCR = buffered[end] == '\r'
		_, _ = p.in.Discard(end + 1)
		if p.started {
			return p.line, nil
		}
		p.started = true
		return bytes.TrimPrefix(p.line, []byte(byteOrderMark)), nil
	}
}

func (p *parser) tooLarge() error {
	return fmt.Errorf("%w: the limit is %d bytes", ErrTooLarge, p.limit)
}
