package main

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltrust/did"
)

// didArgument reads a DID in any form that a verb prints. name is the flag or argument, for errors.
func didArgument(cmd *cobra.Command, name, text string) (string, error) {
	id, _, err := readDID(cmd, text)
	if err != nil {
		return "", usagef("%s: %w", name, err)
	}
	return id, nil
}

func didArguments(cmd *cobra.Command, name string, texts []string) (ids []string, err error) {
	for _, text := range texts {
		id, err := didArgument(cmd, name, text)
		if err != nil {
			return nil, err
		}
		ids = append(ids, id)
	}
	return ids, nil
}

// didOrText leaves text that names no DID for the library to refuse, so that a script gets a verdict and exit status 1.
func didOrText(cmd *cobra.Command, text string) string {
	if id, _, err := readDID(cmd, text); err == nil {
		return id
	}
	return text
}

// readDID reads a DID or a DID document, given as text, as a file or as "-".
// The document is nil if there was only a DID.
func readDID(cmd *cobra.Command, text string) (string, *did.Document, error) {
	if strings.HasPrefix(text, "did:") || strings.HasPrefix(text, "{") {
		return parseDID([]byte(text))
	}
	data, err := readFile(cmd, text, maxArtifactFile)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil, fmt.Errorf("%.80q is not a DID (did:method:identifier), nor a file", text)
	}
	if err != nil {
		return "", nil, err
	}
	id, document, err := parseDID(data)
	if err != nil {
		return "", nil, fmt.Errorf("%s: %w", text, err)
	}
	return id, document, nil
}

func parseDID(data []byte) (string, *did.Document, error) {
	data = bytes.TrimSpace(data)
	switch {
	case bytes.HasPrefix(data, []byte("did:")):
		return string(data), nil, did.Check(string(data))
	case !bytes.HasPrefix(data, []byte("{")):
		// The content is not repeated, since it may be a private key.
		return "", nil, errors.New("it holds neither a DID nor a DID document; 'molt did register' and 'molt did new' make those from a key")
	}
	document, err := did.ParseDocument(data)
	if err != nil {
		return "", nil, err
	}
	return document.ID, document, nil
}
