package main

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"

	"github.com/molt-go/molt/moltprotocol"
)

var (
	requestLine   = regexp.MustCompile(`^[A-Z]+ \S+( HTTP/[0-9.]+)?$`)
	headerLine    = regexp.MustCompile(`^(:?[A-Za-z0-9_-]+)[ \t]*:(.*)$`)
	signatureLine = regexp.MustCompile(`(?im)^` + moltprotocol.HeaderIdentity + `[ \t]*:`)
)

// parseHTTPDelivery reads header lines, a blank line and a body. The body is the first
// line after a blank one that is no header, so stray blank lines do no harm.
func parseHTTPDelivery(data []byte) (savedDelivery, error) {
	header := http.Header{}
	offset, n, blank := 0, 0, false
	for raw := range bytes.Lines(data) {
		line := strings.TrimSpace(string(raw))
		n++
		switch field := headerLine.FindStringSubmatch(line); {
		case strings.Contains(line, "\r") && (!blank || len(header) == 0):
			return savedDelivery{}, errors.New("its lines end in a bare CR: save it with LF or CRLF")
		case line == "", len(header) == 0 && requestLine.MatchString(line):
		case field != nil:
			addSavedHeader(header, field[1], field[2])
		case blank && len(header) > 0:
			return savedDelivery{header: header, body: data[offset:]}.joined()
		case len(header) == 0:
			return savedDelivery{}, fmt.Errorf("line %d is no header, request line or JSON object: remove whatever precedes the request", n)
		default:
			return savedDelivery{}, fmt.Errorf("line %d is no header, and no blank line after headers precedes it", n)
		}
		offset, blank = offset+len(raw), line == ""
	}
	if len(header) == 0 {
		return savedDelivery{}, errors.New("it holds no headers")
	}
	return savedDelivery{header: header}, nil
}

// addSavedHeader leaves out the pseudo-headers of HTTP/2, which no handler sees as headers.
func addSavedHeader(header http.Header, name, value string) {
	if !strings.HasPrefix(name, ":") {
		header.Add(name, strings.TrimSpace(value))
	}
}

func isChunked(header http.Header) bool {
	return strings.EqualFold(header.Get("Transfer-Encoding"), "chunked")
}

// joined returns the delivery with its body's chunks joined. Many tools keep the
// header and save the body joined already.
func (s savedDelivery) joined() (savedDelivery, error) {
	if _, _, ok := cutChunkSize(s.body); !ok || !isChunked(s.header) {
		return s, nil
	}
	body, finished, err := joinChunks(s.body)
	s.body, s.unfinished = body, !finished
	return s, err
}

// joinChunks is not net/http's reader, which refuses the bare LF that an editor leaves.
func joinChunks(data []byte) (body []byte, finished bool, err error) {
	for n := 1; len(bytes.TrimSpace(data)) > 0; n++ {
		size, rest, ok := cutChunkSize(data)
		switch {
		case !ok:
			return nil, false, fmt.Errorf("chunk %d of the body does not begin with its size, so the one before it may have been edited", n)
		case size == 0 && signatureLine.Match(rest):
			return nil, false, errors.New("another delivery follows the last chunk: save each in a file of its own")
		case size == 0:
			return body, true, nil
		case size > len(rest):
			return append(body, rest...), false, nil
		}
		body, data = append(body, rest[:size]...), rest[size:]
	}
	return body, false, nil
}

// cutChunkSize reads the next line that is not blank as a chunk's size.
func cutChunkSize(data []byte) (size int, rest []byte, ok bool) {
	line, rest, _ := bytes.Cut(bytes.TrimLeft(data, " \t\r\n"), []byte("\n"))
	digits, _, _ := bytes.Cut(line, []byte(";"))
	n, err := strconv.ParseUint(string(bytes.TrimSpace(digits)), 16, 31)
	return int(n), rest, err == nil
}
