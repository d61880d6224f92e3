package a2abridge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/sse"
)

const (
	maxCardBytes = 1 << 20
	// queryTimeout bounds every request but a send.
	queryTimeout = 30 * time.Second
	// promptRefusal is the time within which a 408 or 503 means that the server took nothing.
	// A later one is how proxies and middleware give up on a server that is still at work.
	promptRefusal = 3 * time.Second
)

// A server makes the requests to the A2A server. Each of its errors is an outage,
// a breakage or a failure.
type server struct {
	base     *url.URL
	endpoint string
	header   http.Header
	client   http.Client
	maxBytes int
}

func newServer(c Config) (*server, error) {
	base, err := parseURL(c.URL)
	if err != nil {
		return nil, fmt.Errorf("the server's URL %w", err)
	}
	if _, err := parseURL(c.Endpoint); c.Endpoint != "" && err != nil {
		return nil, fmt.Errorf("the endpoint %w", err)
	}
	s := &server{
		base: base, endpoint: c.Endpoint, header: http.Header{},
		client: *cmp.Or(c.HTTPClient, http.DefaultClient), maxBytes: cmp.Or(c.MaxAnswerBytes, 16<<20),
	}
	s.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	for name, values := range c.Header {
		for _, value := range values {
			if err := checkHeader(name, value); err != nil {
				return nil, err
			}
			s.header.Add(name, value)
		}
	}
	return s, nil
}

func parseURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	switch {
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "":
		return nil, errors.New("must be such as http://127.0.0.1:9999")
	case u.User != nil:
		return nil, errors.New("must hold no password; send that in a header")
	}
	return u, nil
}

// checkHeader never repeats the value, which may be a secret.
func checkHeader(name, value string) error {
	inName := func(r rune) bool {
		return r == '-' || r == '_' || r < unicode.MaxASCII && (unicode.IsLetter(r) || unicode.IsDigit(r))
	}
	switch canonical := http.CanonicalHeaderKey(name); {
	case name == "" || strings.TrimFunc(name, inName) != "":
		return errors.New("a header's name may hold only letters, digits, - and _")
	case canonical == headerCaller || canonical == headerAttestation:
		return fmt.Errorf("the header %s is the bridge's own", name)
	case strings.ContainsFunc(value, unicode.IsControl):
		return fmt.Errorf("the value of the header %s holds a control character", name)
	}
	return nil
}

// card reads the card, and points its interface at the host that the user named.
// Cards often name a host that only their server knows, such as 0.0.0.0.
func (s *server) card(ctx context.Context) (a2a.Card, error) {
	body, err := s.fetchCard(ctx)
	if err != nil {
		return a2a.Card{}, s.unreadCard(err)
	}
	card, err := a2a.ReadCard(body)
	if err != nil {
		return a2a.Card{}, s.unreadCard(fmt.Errorf("%w; %s", err, wantBase))
	}
	named, err := s.base.Parse(card.Interface.URL)
	if err != nil {
		return a2a.Card{}, &outage{cause: fmt.Errorf("the card's URL: %w", err)}
	}
	here := url.URL{Scheme: s.base.Scheme, Host: s.base.Host, Path: named.Path, RawPath: named.RawPath, RawQuery: named.RawQuery}
	card.Interface.URL = cmp.Or(s.endpoint, here.String())
	return card, nil
}

const wantBase = "the bridge needs the server's base URL or that of its card, and not its JSON-RPC endpoint"

var errNoCard = errors.New("there is none; " + wantBase)

// unreadCard names the card's URL without its query, which may hold a key.
func (s *server) unreadCard(err error) error {
	shown := *s.cardURLs()[0]
	shown.RawQuery = ""
	return &outage{cause: fmt.Errorf("reading the card at %s: %w", &shown, err)}
}

// cardURLs returns the places where the card may lie, with the likeliest first.
func (s *server) cardURLs() []*url.URL {
	if strings.HasSuffix(s.base.Path, ".json") {
		return []*url.URL{s.base}
	}
	return []*url.URL{s.base.JoinPath(a2a.CardPath), s.base.JoinPath(a2a.OldCardPath)}
}

func (s *server) fetchCard(ctx context.Context) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	for _, u := range s.cardURLs() {
		body, err := s.fetchCardAt(ctx, u)
		if !errors.Is(err, errNoCard) {
			return body, err
		}
	}
	return nil, errNoCard
}

func (s *server) fetchCardAt(ctx context.Context, u *url.URL) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, u.String(), nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Accept", "application/json")
	req.Header.Set(a2a.HeaderVersion, string(a2a.V1))
	res, err := s.do(req, nil)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	switch res.StatusCode {
	case http.StatusOK:
		return readBody(res.Body, maxCardBytes)
	case http.StatusNotFound, http.StatusMethodNotAllowed:
		return nil, errNoCard
	}
	return nil, fmt.Errorf("the status is %d", res.StatusCode)
}

func (s *server) do(req *http.Request, header http.Header) (*http.Response, error) {
	maps.Copy(req.Header, header)
	maps.Copy(req.Header, s.header)
	res, err := s.client.Do(req)
	if err == nil {
		return res, nil
	}
	// The URL's query may hold a key.
	if withURL := (*url.Error)(nil); errors.As(err, &withURL) {
		err = withURL.Err
	}
	if op := (*net.OpError)(nil); errors.As(err, &op) && op.Op == "dial" {
		return nil, &outage{cause: err}
	}
	return nil, &breakage{err}
}

// results yields the result of a call, or that of each event in a stream. An error ends the sequence.
func (s *server) results(ctx context.Context, to a2a.Interface, header http.Header, method a2a.Method, params a2a.Params) iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		req, err := to.NewRequest(ctx, method, params)
		if err != nil {
			yield(nil, &failure{text: "The task has no form in A2A.", cause: err})
			return
		}
		began := time.Now()
		res, err := s.do(req, header)
		if err != nil {
			yield(nil, err)
			return
		}
		defer res.Body.Close()
		if res.StatusCode != http.StatusOK || !sse.IsStream(res.Header.Get("Content-Type")) {
			yield(s.wholeResult(res, time.Since(began)))
			return
		}
		for event, err := range sse.Read(res.Body, s.maxBytes) {
			result, err := s.eventResult(event, err)
			if result == nil && err == nil {
				continue
			}
			if !yield(result, err) || err != nil {
				return
			}
		}
	}
}

// eventResult returns nothing for an event that only keeps the stream alive.
func (s *server) eventResult(event sse.Event, err error) ([]byte, error) {
	switch {
	case errors.Is(err, sse.ErrTooLarge):
		return nil, tooLarge(s.maxBytes)
	case err != nil:
		return nil, &breakage{err}
	case len(event.Data) == 0 || event.Name == "ping":
		return nil, nil
	}
	return readResult(event.Data)
}

func (s *server) wholeResult(res *http.Response, took time.Duration) ([]byte, error) {
	status := fmt.Errorf("the status is %d", res.StatusCode)
	mayBeTimeout := res.StatusCode == http.StatusRequestTimeout || res.StatusCode == http.StatusServiceUnavailable
	if mayBeTimeout && took > promptRefusal {
		return nil, &breakage{status}
	}
	switch res.StatusCode {
	case http.StatusRequestTimeout, http.StatusTooManyRequests, http.StatusServiceUnavailable, http.StatusUnauthorized:
		seconds, _ := strconv.ParseUint(res.Header.Get("Retry-After"), 10, 31)
		return nil, &outage{status, time.Duration(seconds) * time.Second}
	case http.StatusForbidden:
		return nil, &failure{text: "The agent's server refused this caller.", cause: status, rejected: true}
	}

	body, err := readBody(res.Body, s.maxBytes)
	if err != nil {
		return nil, err
	}
	result, err := readResult(body)
	switch {
	case res.StatusCode == http.StatusOK || codeOf(err) != 0:
		return result, err
	case res.StatusCode >= 500:
		return nil, &breakage{status} // as from a proxy whose server died or was slow
	case res.StatusCode == http.StatusNotFound || res.StatusCode == http.StatusMethodNotAllowed || res.StatusCode/100 == 3:
		return nil, &outage{cause: fmt.Errorf("the endpoint is wrong: %w", status)}
	}
	return nil, &failure{text: fmt.Sprintf("The agent's server answered with HTTP status %d.", res.StatusCode)}
}

func readResult(response []byte) ([]byte, error) {
	result, err := a2a.ReadResponse(response)
	if refused := (*a2a.Error)(nil); errors.As(err, &refused) {
		return nil, refusal(refused)
	} else if err != nil {
		return nil, nonsense(err)
	}
	return result, nil
}

func readBody(body io.Reader, limit int) ([]byte, error) {
	data, err := io.ReadAll(http.MaxBytesReader(nil, io.NopCloser(body), int64(limit)))
	if errors.As(err, new(*http.MaxBytesError)) {
		return nil, tooLarge(limit)
	} else if err != nil {
		return nil, &breakage{err}
	}
	return data, nil
}

// query gets or cancels the task of a record, in its caller's name.
func (s *server) query(ctx context.Context, to a2a.Interface, method a2a.Method, r record) (*a2a.Task, error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	query := a2a.Query{ID: r.ServerTask}
	if method == a2a.MethodGet {
		shortest := 1 // some servers take 0 for the whole history
		query.HistoryLength = &shortest
	}
	for result, err := range s.results(ctx, to, r.Caller.header(), method, query) {
		if err != nil {
			return nil, err
		}
		task, err := a2a.ReadTask(result)
		if err != nil {
			return nil, nonsense(err)
		}
		if task.ID != r.ServerTask {
			return nil, nonsense(errors.New("it is about another task"))
		}
		return task, nil
	}
	return nil, nonsense(errors.New("it is an empty stream"))
}
