package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/internal/textfile"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
)

const maxSavedDelivery = 16 << 20

func init() { verbs = append(verbs, deliveryVerb) }

func deliveryVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify --sim FILE REQUEST",
		Short: "Verify a saved delivery, and explain a failure",
		Long: "Verify a saved delivery, and explain a failure. REQUEST holds an HTTP request (header lines, a blank\n" +
			`line, the body), or JSON of the form {"headers": {...}, "body": "..."}. "-" is standard input.`,
		Args: cobra.ExactArgs(1),
	}
	simFile := simFlag(cmd)
	bodyFile := cmd.Flags().String("body", "", "a `FILE` with the body, if REQUEST holds only headers")
	at := timeFlag(cmd, "at", "when the delivery arrived (default now)")
	var level moltprotocol.Attestation
	cmd.Flags().TextVar(&level, "min-attestation", level, "refuse a `LEVEL` below A, B or C")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		sim, err := moltsim.Load(*simFile)
		if err != nil {
			return err
		}
		header, body, err := readDelivery(cmd, args[0], *bodyFile)
		if err != nil {
			return err
		}
		opts := []moltua.Option{moltua.WithClock(at.orNow), moltua.WithMinAttestation(level)}
		d, err := moltua.VerifyInboundDelivery(sim, header, body, opts...)
		if err != nil {
			return errors.New(strings.Join(append([]string{err.Error()}, moltua.Explain(sim, header, body, opts...)...), "\n  "))
		}
		if *asJSON {
			return printJSON(cmd, map[string]any{
				"attestation": d.Attestation, "caller": d.Caller, "claimed_caller": d.ClaimedCaller, "carrier": sim.Carrier, "time": d.Time.UTC(),
			})
		}
		return printRows(cmd, "verified", "signed by "+sim.Carrier+" for "+sim.Number.String(), "time", d.Time.UTC().Format(time.RFC3339),
			"attestation", d.Attestation, "caller", describeCaller(d.Caller.String(), d.ClaimedCaller))
	}
	return group("delivery", "Test a webhook, and verify saved deliveries", deliverySendVerb(), cmd)
}

func describeCaller(proven, claimed string) string {
	if claimed != "" {
		return fmt.Sprintf("unproven, claims to be %q", claimed)
	}
	return cmp.Or(proven, "unknown")
}

func readDelivery(cmd *cobra.Command, path, bodyPath string) (http.Header, []byte, error) {
	data, err := readFile(cmd, path, maxSavedDelivery)
	if err != nil {
		return nil, nil, err
	}
	header, body, err := parseSavedDelivery(data)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", path, err)
	}
	if bodyPath != "" {
		if len(bytes.TrimSpace(body)) > 0 {
			return nil, nil, usagef("%s has a body of its own, so --body cannot be given", path)
		}
		if body, err = readBody(bodyPath); err != nil {
			return nil, nil, err
		}
	}
	// What follows the announced length is the editor's, not the carrier's.
	if n, err := strconv.Atoi(header.Get("Content-Length")); err == nil && 0 <= n && n < len(body) && len(bytes.TrimSpace(body[n:])) == 0 {
		body = body[:n]
	}
	return header, body, nil
}

// readBody undoes an editor's encoding, but leaves bytes that are no text as they are.
func readBody(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	raw, err := netguard.ReadAll(f, maxSavedDelivery)
	if text, notText := textfile.Decode(raw); notText == nil {
		raw = text
	}
	return raw, err
}

var (
	requestLine = regexp.MustCompile(`^[A-Z]+ \S+( HTTP/[0-9.]+)?$`)
	headerLine  = regexp.MustCompile(`^([A-Za-z0-9_-]+)[ \t]*:(.*)$`)
)

func parseSavedDelivery(data []byte) (http.Header, []byte, error) {
	header := http.Header{}
	if bytes.HasPrefix(bytes.TrimSpace(data), []byte("{")) {
		var saved struct {
			Headers map[string]string `json:"headers"`
			Body    string            `json:"body"`
		}
		if err := strictjson.Unmarshal(data, &saved); err != nil {
			return nil, nil, fmt.Errorf("%w; the headers are strings, and the body is one string with the exact text", err)
		}
		if len(saved.Headers) == 0 {
			return nil, nil, errors.New(`it has no "headers"; a bare body goes in --body`)
		}
		for name, value := range saved.Headers {
			header.Add(name, value)
		}
		return header, []byte(saved.Body), nil
	}
	// The body is the first line after a blank one that is no header, so stray blank lines do no harm.
	offset, n, blank := 0, 0, false
	for raw := range bytes.Lines(data) {
		line := strings.TrimSpace(string(raw))
		n++
		switch field := headerLine.FindStringSubmatch(line); {
		case strings.Contains(line, "\r") && (!blank || len(header) == 0):
			return nil, nil, errors.New("its lines end in a bare CR: save it with LF or CRLF")
		case line == "", len(header) == 0 && requestLine.MatchString(line):
		case field != nil:
			header.Add(field[1], strings.TrimSpace(field[2]))
		case blank && len(header) > 0:
			return header, data[offset:], checkNotChunked(header, line)
		default:
			return nil, nil, fmt.Errorf("line %d is no header, and no blank line after headers precedes it", n)
		}
		offset, blank = offset+len(raw), line == ""
	}
	if len(header) == 0 {
		return nil, nil, errors.New("it holds no headers")
	}
	return header, nil, nil
}

func checkNotChunked(header http.Header, firstLine string) error {
	if _, err := strconv.ParseUint(firstLine, 16, 32); err == nil && strings.EqualFold(header.Get("Transfer-Encoding"), "chunked") {
		return errors.New("the body was saved in chunks; save it decoded")
	}
	return nil
}
