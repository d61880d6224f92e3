package main

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"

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
	var claims struct {
		Issuer any `json:"issuer"`
	}
	if json.Unmarshal(unverifiedClaims(credential), &claims) != nil {
		return ""
	}
	if object, ok := claims.Issuer.(map[string]any); ok {
		claims.Issuer = object["id"]
	}
	issuer, _ := claims.Issuer.(string)
	return issuer
}
