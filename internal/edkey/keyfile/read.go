package keyfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// maxBytes leaves room for a MoltSIM, which some verbs take in place of a key.
const maxBytes = 1 << 20

var errTooLarge = fmt.Errorf("larger than the limit of %d bytes", maxBytes)

// Read returns the named file for [Parse], with the label that stands before the name, if any.
func Read(name string) ([]byte, error) {
	path := Path(name)
	said := strings.TrimSuffix(name, path)
	f, err := os.Open(path)
	if err != nil {
		return nil, withoutSecret(err, name)
	}
	defer f.Close()
	data, err := ReadFrom(f)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return append([]byte(said), data...), nil
}

// ReadFrom is [Read] for a file that is already open.
func ReadFrom(r io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxBytes+1))
	if len(data) > maxBytes {
		return nil, errTooLarge
	}
	return data, err
}

// Exists reports whether [Read] would find a file.
func Exists(name string) bool { return exists(Path(name)) }

// Path returns the file that [Read] opens: name without its label, unless a file has the whole name.
func Path(name string) string {
	if exists(name) {
		return name
	}
	_, path := cutLabel(name)
	return path
}

// withoutSecret returns the error of opening a file, in a form that repeats no key.
func withoutSecret(err error, name string) error {
	switch {
	case !Pasted(name):
		return err
	case isPrivate(name):
		return errors.New("a private key or a MoltSIM was given in place of a file name")
	}
	// A file can have such a name, so the error still matches fs.ErrNotExist.
	return &fs.PathError{Op: "open", Path: "[what may be a private key, in place of a file name]", Err: errors.Unwrap(err)}
}

// Pasted reports whether an argument may be a private key, which a message must not repeat.
func Pasted(arg string) bool {
	if Exists(arg) {
		return false
	}
	_, arg = cutLabel(arg)
	if isPrivate(arg) {
		return true
	}
	// A path can be valid base64, but a key does not begin with the name of a folder.
	if beginsWithFolder(arg) {
		return false
	}
	_, err := Parse([]byte(arg))
	return errors.Is(err, ErrBare) || errors.Is(err, errHalves) || err != nil && mayBeDamaged(arg)
}

func beginsWithFolder(path string) bool {
	folder := filepath.Dir(path)
	return len(folder) > 1 && folder != path && (exists(folder) || beginsWithFolder(folder))
}

// mayBeDamaged reports whether text may be most of a private key, or one of another algorithm.
func mayBeDamaged(text string) bool {
	text = strings.Trim(text, " \t\r\n\"',;")
	if longWord.MatchString(text) {
		return true
	}
	const fewestCapitals = 4 // a seed has about 16
	return pathLikeWord.MatchString(text) && !plainID.MatchString(text) &&
		len(innerCapital.FindAllString(text, fewestCapitals)) == fewestCapitals
}

var (
	// longWord matches hex that is longer than a wallet's address, multibase, and a long run of base58 or base64.
	longWord = regexp.MustCompile(`^((0x)?[[:xdigit:]]{48,}|z3u2\w{30,}|[\w+-][\w+/-]{79,}=*)$`)
	// pathLikeWord matches a seed in base58 or base64, and a longer key that begins with a slash.
	// Only the capitals inside its words tell either from a file's name.
	pathLikeWord = regexp.MustCompile(`^([\w+/-]{36,46}|/[\w+/-]{79,})=*$`)
	innerCapital = regexp.MustCompile(`\B[A-Z]`)
	// plainID matches a wallet's address, and an id such as a UUID in capitals.
	plainID = regexp.MustCompile(`^((0x)?[[:xdigit:]]+|[^a-z]+)$`)
)

// privateMarks matches what shows a private key, even one that is damaged or of another
// algorithm: PEM, PuTTY, a member in JSON, an array of bytes, and in base64 the start of
// PKCS #8, of OpenSSH's format and of PEM.
var privateMarks = regexp.MustCompile(`PRIVATE KEY-|PuTTY-User-Key|"(d|private_key)\\*"\s*:|(\d{1,3},\s*){16}|` +
	`MC4CAQAw|b3BlbnNzaC1rZXktdjE|LS0tLS1CRUdJTi`)

func isPrivate(text string) bool {
	key, _ := Parse([]byte(text))
	return key.Private != nil || privateMarks.MatchString(text)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}
