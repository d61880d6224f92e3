package main

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
)

const maxChainFile = artifact.MaxChainLength * maxArtifactFile

// readCredentials reads files that each hold one credential, or a chain as a JSON array.
func readCredentials(cmd *cobra.Command, paths ...string) (credentials []json.RawMessage, err error) {
	for _, path := range paths {
		data, err := readFile(cmd, path, maxChainFile)
		if err != nil {
			return nil, err
		}
		found, err := splitCredentials(data)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		credentials = append(credentials, found...)
	}
	return credentials, nil
}

// splitCredentials leaves it to the verifier or the registry to judge each credential.
func splitCredentials(data []byte) (credentials []json.RawMessage, err error) {
	data = bytes.TrimSpace(data)
	if len(data) == 0 {
		return nil, malformedFile(errors.New("it is empty; did the command that wrote it fail?"))
	}
	if data[0] != '[' {
		return []json.RawMessage{data}, nil
	}
	if err := json.Unmarshal(data, &credentials); err != nil {
		return nil, malformedFile(err)
	}
	if n := len(credentials); n == 0 || n > artifact.MaxChainLength {
		return nil, malformedFile(fmt.Errorf("a chain has 1 to %d credentials, not %d", artifact.MaxChainLength, n))
	}
	return credentials, nil
}

func malformedFile(cause error) error {
	return &moltrust.Error{Kind: moltrust.ErrMalformed, Err: cause}
}

// unverifiedClaims returns a JSON credential as it is, and the payload of a compact JWS.
func unverifiedClaims(credential []byte) []byte {
	parts := bytes.Split(credential, []byte("."))
	if bytes.HasPrefix(credential, []byte("{")) || len(parts) != 3 {
		return credential
	}
	payload, _ := base64.RawURLEncoding.DecodeString(string(parts[1])) // What does not decode does not parse.
	return payload
}

// claimedIssuer returns the issuer that a credential names, unverified, or "".
func claimedIssuer(credential []byte) string {
	claims := unverifiedClaims(credential)
	return cmp.Or(textAt(claims, "issuer"), textAt(claims, "issuer", "id"))
}

// statusPlaces returns the URLs at which a credential, or an envelope in it, tells verifiers to ask about revocation.
func statusPlaces(claims []byte) []string {
	places := []string{
		textAt(claims, "credentialSubject", "authorizationEnvelope", "validity", "revocationEndpoint"),
		textAt(claims, "credentialSubject", "validity", "revocationEndpoint"),
		textAt(claims, "credentialSubject", "aae", "validity", "revocation_check"),
	}
	status := memberAt(claims, "credentialStatus")
	var entries []json.RawMessage
	if json.Unmarshal(status, &entries) != nil {
		entries = []json.RawMessage{status}
	}
	for _, entry := range entries {
		places = append(places, cmp.Or(textAt(entry, "statusListCredential"), textAt(entry, "id")))
	}
	return slices.DeleteFunc(places, func(place string) bool { return place == "" })
}

// memberAt returns the JSON value at a path of members, or nil.
func memberAt(data json.RawMessage, path ...string) json.RawMessage {
	for _, name := range path {
		var members map[string]json.RawMessage
		if json.Unmarshal(data, &members) != nil {
			return nil
		}
		data = members[name]
	}
	return data
}

// textAt returns the string at a path of members, or "".
func textAt(data []byte, path ...string) (text string) {
	_ = json.Unmarshal(memberAt(data, path...), &text) // Any other value leaves it empty.
	return text
}
