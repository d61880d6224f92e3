package keyfile

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
)

const pemBegin = "-----BEGIN"

var (
	// Package pem wants the line ends that an environment variable loses.
	pemBlock   = regexp.MustCompile(`(?s)-----BEGIN ([A-Z0-9 ]{1,40})-----(.*?)-----END ([A-Z0-9 ]{1,40})-----`)
	pemHeader  = regexp.MustCompile(`(?m)^.*:.*$`)
	escapedEnd = regexp.MustCompile(`\\+[nr]`)

	errPEM = errors.New("the PEM block is damaged or cut short")
)

// fromPEM reads the one block in text, and ignores what stands around it.
func fromPEM(text string) (Key, error) {
	// OpenSSL writes this block before an EC key.
	if strings.Contains(text, pemBegin+" EC PARAMETERS") {
		return Key{}, otherAlgorithm("an ECDSA key")
	}
	if strings.Count(text, pemBegin) > 1 {
		return Key{}, errors.New("there is more than one PEM block: keep only the key to use")
	}
	block := pemBlock.FindStringSubmatch(text)
	if block == nil || block[1] != block[3] {
		return Key{}, errPEM
	}
	read := fromDER
	switch kind := block[1]; kind {
	case "PRIVATE KEY", "PUBLIC KEY":
	case "OPENSSH PRIVATE KEY":
		read = fromSSHPrivate
	case "ENCRYPTED PRIVATE KEY":
		return Key{}, errEncryptedPKCS8
	case "RSA PRIVATE KEY", "RSA PUBLIC KEY":
		return Key{}, otherAlgorithm("an RSA key")
	case "EC PRIVATE KEY":
		return Key{}, otherAlgorithm("an ECDSA key")
	case "CERTIFICATE":
		return Key{}, errCertificate
	default:
		return Key{}, fmt.Errorf("the PEM type is %q; want an unencrypted PRIVATE KEY or a PUBLIC KEY", kind)
	}
	body := pemHeader.ReplaceAllString(escapedEnd.ReplaceAllString(block[2], "\n"), "")
	data, ok := decodeBase64(strings.Join(strings.Fields(body), ""))
	if !ok {
		return Key{}, errPEM
	}
	return read(data)
}
