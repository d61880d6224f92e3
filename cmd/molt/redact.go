package main

import (
	"encoding/base64"
	"errors"
	"io/fs"
	"regexp"
	"slices"
	"strings"

	"github.com/molt-go/molt/internal/edkey/keyfile"
)

// This file keeps a private key that was pasted as an argument out of errors, which repeat arguments.

var (
	// privateKeyText matches the forms that show what they are: PKCS #8 in either base64 alphabet, and an array of bytes.
	privateKeyText = regexp.MustCompile(`MC4CAQAw[\w+/-]*|(\d{1,3},(\s|\\[nrt])*){8,}\d*`)
	// walletKeyText matches a wallet's key. It matches a hash too, so unless it was an argument it is hidden only in wrong usage.
	walletKeyText = regexp.MustCompile(`[0-9a-fA-F]{64}`)
	// encodedText matches what could be a part of a key in hex, base58 or base64.
	encodedText = regexp.MustCompile(`[\w+/-]+(:[\w+/-]+)*=*`)
	// flagPrefix matches the first part of --flag=value.
	flagPrefix = regexp.MustCompile(`^--[a-z-]+=`)
)

// telltaleLength is how many characters a message must share with a key to be repeating it.
const telltaleLength = 12

// describeError returns the text of an error, without the private keys that it can recognize alone.
func describeError(err error) string {
	return printable(privateKeyText.ReplaceAllString(err.Error(), "[a private key]"))
}

// describeFailure is describeError that also hides the arguments that may be private keys.
// It looks for their parts, since a message may cut an argument short, quote it or change its case.
func describeFailure(err error, args []string) string {
	// Whichever verb tried to open it, a file name that is a key is left out whole.
	if missing, ok := errors.AsType[*fs.PathError](err); ok && keyfile.Pasted(missing.Path) {
		err = errors.New(strings.ReplaceAll(err.Error(), missing.Path, "[what may be a private key, in place of a file name]"))
	}
	var secrets []string
	for _, arg := range args {
		arg = flagPrefix.ReplaceAllString(arg, "")
		if !keyfile.Pasted(arg) {
			continue
		}
		secrets = append(secrets, strings.ToLower(arg))
		// A seed that expectedKey took for a public key comes back in base64url.
		if key, err := keyfile.Parse([]byte("public:" + arg)); err == nil && key.Private == nil {
			secrets = append(secrets, strings.ToLower(base64.RawURLEncoding.EncodeToString(key.Public)))
		}
	}
	return encodedText.ReplaceAllStringFunc(describeError(err), func(text string) string {
		repeats := func(secret string) bool { return sharesPart(secret, strings.ToLower(text)) }
		if slices.ContainsFunc(secrets, repeats) {
			return "[hidden: it may be a private key]"
		}
		return text
	})
}

func sharesPart(secret, text string) bool {
	for end := telltaleLength; end <= len(text); end++ {
		if strings.Contains(secret, text[end-telltaleLength:end]) {
			return true
		}
	}
	return false
}
