package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/cmd/molt/internal/proxy"
	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltrust/did"
)

const (
	// maxGateBody bounds a request's body, which is held in memory to be signed.
	maxGateBody = 64 << 20
	// maxRefusal is how much of a failure's body is searched for a gate's reason.
	maxRefusal = 64 << 10
)

// callFlags describe a request to a gate, in the manner of curl.
type callFlags struct {
	key, chain, method, data string
	headers                  []string
}

func addCallFlags(cmd *cobra.Command) *callFlags {
	f, flags := new(callFlags), cmd.Flags()
	flags.StringVar(&f.key, "key", "", "the `FILE` with the holder's private key")
	flags.StringVar(&f.chain, "chain", "", "the `FILE` from 'molt aae issue' or 'molt aae delegate'")
	flags.StringVarP(&f.method, "request", "X", "", "the `METHOD` (default: GET, or POST with --data)")
	flags.StringVarP(&f.data, "data", "d", "", "the body: `TEXT`, @FILE, or @- for standard input; JSON is sent as application/json")
	flags.StringArrayVarP(&f.headers, "header", "H", nil, "a `HEADER` such as 'Accept: text/plain', which is not signed")
	required(cmd, "key", "chain")
	refuseRepeats(cmd)
	return f
}

func gateRequestVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "request --key FILE --chain FILE URL",
		Short: "Call a service behind a gate, and print its answer",
		Long: `Call a service behind a gate: present a chain, sign the request with its holder's key,
and print the answer's body as it arrives. A denial, or any other status than 2xx,
exits with 1. The request is sent once, and no redirect is followed.`,
		Example: `  molt gate request --key agent.key --chain agent.json -d '{"total": 25}' http://127.0.0.1:8095/orders`,
		Args:    cobra.ExactArgs(1),
	}
	f := addCallFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		answer, err := f.send(cmd, args[0], &http.Transport{Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true})
		if err != nil {
			return err
		}
		defer answer.Body.Close()
		return printGateAnswer(cmd, answer)
	}
	return cmd
}

func gateHeadersVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "headers --key FILE --chain FILE URL",
		Short: "Print the headers with which curl can make one request to a gate",
		Long: `Print the headers with which curl can make one request to a gate. Nothing is sent.
They are good once, for 60 seconds, and only for this very method, URL and body.`,
		Example: `  molt gate headers --key agent.key --chain agent.json -d @order.json http://127.0.0.1:8095/orders > headers.txt
  curl -H @headers.txt --data-binary @order.json http://127.0.0.1:8095/orders`,
		Args: cobra.ExactArgs(1),
	}
	f := addCallFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		answer, err := f.send(cmd, args[0], headerPrinter{cmd.OutOrStdout()})
		if err != nil {
			return err
		}
		return answer.Body.Close()
	}
	return cmd
}

// A headerPrinter prints a request's headers in place of sending it.
type headerPrinter struct{ io.Writer }

func (p headerPrinter) RoundTrip(r *http.Request) (*http.Response, error) {
	var lines strings.Builder
	if err := r.Header.Write(&lines); err != nil {
		return nil, err
	}
	_, err := io.WriteString(p, strings.ReplaceAll(lines.String(), "\r\n", "\n"))
	return &http.Response{Body: http.NoBody}, err
}

// send signs the request and hands it to base. It uses no client, so nothing follows a redirect.
func (f *callFlags) send(cmd *cobra.Command, address string, base http.RoundTripper) (*http.Response, error) {
	r, err := f.request(cmd, address)
	if err != nil {
		return nil, err
	}
	credentials, link, err := readHeldChain(cmd, f.chain)
	if err != nil {
		return nil, err
	}
	key, err := moltprotocol.LoadPrivateKey(f.key)
	if err != nil {
		return nil, err
	}
	// A proof names no key, so this also serves after a rotation.
	signer, err := did.NewSigner(key, link.Envelope.Terms().Validity.HolderBinding)
	if err != nil {
		return nil, fmt.Errorf("%s is not the key of the chain's holder: %w", f.key, err)
	}
	transport, err := aae.NewTransport(aae.TransportConfig{URL: r.URL.Scheme + "://" + r.URL.Host, Credentials: credentials, Signer: signer, Base: base})
	if err != nil {
		return nil, err
	}
	return transport.RoundTrip(r)
}

func (f *callFlags) request(cmd *cobra.Command, address string) (*http.Request, error) {
	if err := refuseEmptyFlags(cmd, "request"); err != nil {
		return nil, err
	}
	if u, err := url.Parse(address); err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil {
		return nil, usagef("give a URL such as http://127.0.0.1:8095/orders, without a user")
	}
	body, err := f.body(cmd)
	if err != nil {
		return nil, fmt.Errorf("--data: %w", err)
	}
	method := http.MethodGet
	if cmd.Flags().Changed("data") {
		method = http.MethodPost
	}
	r, err := http.NewRequestWithContext(cmd.Context(), cmp.Or(f.method, method), address, bytes.NewReader(body))
	if err != nil {
		return nil, usageError{err}
	}
	for _, line := range f.headers {
		name, value, ok := strings.Cut(line, ":")
		name = http.CanonicalHeaderKey(name)
		switch {
		case !ok || name == "" || strings.ContainsAny(name, " \t") || strings.ContainsAny(line, "\r\n"):
			return nil, usagef("--header takes one line, such as 'Accept: text/plain'")
		case strings.HasPrefix(name, "Aae-"), name == "Host", name == "Content-Length", name == "Transfer-Encoding":
			return nil, usagef("--header cannot set %s, which follows from the other arguments", name)
		}
		r.Header.Add(name, strings.TrimSpace(value))
	}
	if json.Valid(body) && r.Header.Get("Content-Type") == "" {
		r.Header.Set("Content-Type", "application/json")
	}
	return r, nil
}

// body returns the bytes as they are, since curl has to send the same ones.
func (f *callFlags) body(cmd *cobra.Command) ([]byte, error) {
	path, inFile := strings.CutPrefix(f.data, "@")
	switch {
	case !inFile:
		return []byte(f.data), nil
	case path == "-":
		return netguard.ReadAll(cmd.InOrStdin(), maxGateBody)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return netguard.ReadAll(file, maxGateBody)
}

// printGateAnswer prints the body, and returns an error for any status but 2xx.
func printGateAnswer(cmd *cobra.Command, answer *http.Response) error {
	var start bytes.Buffer
	body := io.MultiReader(io.TeeReader(io.LimitReader(answer.Body, maxRefusal), &start), answer.Body)
	if _, err := io.Copy(cmd.OutOrStdout(), body); err != nil {
		return fmt.Errorf("the answer (%s) broke off, and the request may have taken effect: %w", answer.Status, err)
	}
	var refusal proxy.Refusal
	switch location := answer.Header.Get("Location"); {
	case answer.StatusCode/100 == 2:
		return nil
	case answer.StatusCode/100 == 3 && location != "":
		return fmt.Errorf("the answer is %s, to %q; no redirect is followed", answer.Status, location)
	case json.Unmarshal(start.Bytes(), &refusal) != nil || !strings.HasPrefix(string(refusal.Reason), "denied:"):
		return fmt.Errorf("the answer is %s", answer.Status)
	}
	message := refusal.String()
	if refusal.Rule == "constraints.limits.maxTransactionsPerHour" && refusal.Value == "0" {
		refusal.Detail = "the envelope may spend nothing; one that is issued with --budget may"
	}
	if detail := cmp.Or(refusal.Detail, denialHints[refusal.Reason]); detail != "" {
		message += ": " + detail
	}
	return errors.New(message)
}

// denialHints give the usual causes where a gate, for its own safety, names none.
var denialHints = map[aae.Reason]string{
	aae.HolderBindingMismatch: "check that --key is the holder's, that the holder is registered, that the URL is spelt as the gate's --url, and your clock; a new key can take a second to be noticed",
	aae.IssuerUntrusted:       "the chain does not begin with a --principal of the gate",
	aae.SignatureInvalid:      "check that each issuer is registered where the gate looks, and has not changed its key since; one that has can run 'molt aae sign-again'",
	aae.JurisdictionMismatch:  "the envelope lists countries, and 'molt gate serve' needs one of them as --jurisdiction",
}
