package aae

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/molt-go/molt/moltrust/artifact"
)

// No specification says how an envelope travels over HTTP, so these are ours.
const (
	// One line for each credential, from the root down, in unpadded base64url.
	credentialHeader = "Aae-Credential"
	// "time.nonce.signature", over a [subject].
	proofHeader = "Aae-Proof"
)

// origin spells a URL's scheme and host in one way.
func origin(u *url.URL) string {
	port := map[string]string{"http": ":80", "https": ":443"}[u.Scheme]
	return u.Scheme + "://" + strings.TrimSuffix(strings.ToLower(u.Host), port)
}

// baseURL returns the origin and path of a service, without a final slash.
func baseURL(text string) (string, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Hostname() == "" || u.User != nil || strings.ContainsAny(text, "?#") {
		return "", errors.New("must be a URL such as https://hotel.example")
	}
	return origin(u) + strings.TrimRight(u.EscapedPath(), "/"), nil
}

// headerCredentials returns the encoded credentials, also where a proxy has
// joined the lines. It stops one past the longest chain.
func headerCredentials(h http.Header) (list []string) {
	for _, line := range h.Values(credentialHeader) {
		for text := range strings.SplitSeq(line, ",") {
			if list = append(list, strings.TrimSpace(text)); len(list) > artifact.MaxChainLength {
				return list
			}
		}
	}
	return list
}

// calledAt returns the URLs by which a client can have sent r to the service at base.
func calledAt(base string, r *http.Request) []string {
	sent, err := url.ParseRequestURI(r.RequestURI) // http.StripPrefix changes r.URL
	if err != nil {
		sent = r.URL
	}
	target := sent.RequestURI()
	switch path, _, _ := strings.Cut(target, "?"); {
	case !strings.HasPrefix(path, "/"):
		return nil // it would lengthen base into the URL of another service
	case path == "/":
		return []string{base + target, base + target[1:]} // a proxy that strips "/v1" makes "/" of it
	}
	return []string{base + target}
}

func encodeCredentials(credentials []json.RawMessage) []string {
	encoded := make([]string, len(credentials))
	for i, data := range credentials {
		encoded[i] = base64.RawURLEncoding.EncodeToString(data)
	}
	return encoded
}

func decodeCredentials(encoded []string) (credentials []json.RawMessage, err error) {
	for i, text := range encoded {
		data, err := base64.RawURLEncoding.Strict().DecodeString(text)
		if err != nil {
			return nil, atLink(i, fmt.Errorf("the %s header is not unpadded base64url", credentialHeader))
		}
		credentials = append(credentials, data)
	}
	return credentials, nil
}

// credentialsDigest is how a proof names its chain.
func credentialsDigest(encoded []string) [sha256.Size]byte {
	return sha256.Sum256([]byte(strings.Join(encoded, ",")))
}
