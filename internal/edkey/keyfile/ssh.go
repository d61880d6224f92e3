package keyfile

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"regexp"
	"strings"
)

const sshEd25519 = "ssh-ed25519"

// sshNames has OpenSSH's other key types.
var sshNames = map[string]string{
	"ssh-rsa":                          "an RSA key",
	"ssh-dss":                          "a DSA key",
	"ecdsa-sha2-nistp256":              "a P-256 key",
	"ecdsa-sha2-nistp384":              "a P-384 key",
	"ecdsa-sha2-nistp521":              "a P-521 key",
	"sk-ssh-ed25519@openssh.com":       "a key on a FIDO token",
	"ssh-ed25519-cert-v01@openssh.com": "an SSH certificate",
}

var (
	sshLine = regexp.MustCompile(`(?:^|\s)(?:ssh|ecdsa|sk)-\S+\s+(AAAA\S*)`)

	errSSH = errors.New("the OpenSSH key is damaged or cut short")
)

// fromSSHLine reads a .pub file, or a line of authorized_keys.
func fromSSHLine(text string) (Key, error) {
	lines := sshLine.FindAllStringSubmatch(text, 2)
	if len(lines) > 1 {
		return Key{}, errSeveral
	}
	if strings.Contains(text, "\n") {
		return Key{}, errors.New("an OpenSSH public key is one line, and there are more")
	}
	blob, ok := decodeBase64(lines[0][1])
	if !ok {
		return Key{}, errSSH
	}
	return fromSSHPublic(blob)
}

func fromSSHPublic(blob []byte) (Key, error) {
	r := sshReader{rest: blob}
	kind := string(r.field())
	if !r.short && kind != sshEd25519 {
		return Key{}, otherAlgorithm(cmp.Or(sshNames[kind], anotherKey))
	}
	public := r.field()
	if r.short || len(r.rest) > 0 {
		return Key{}, errSSH
	}
	return fromPublic(public)
}

// fromSSHPrivate reads the format of OpenSSH's PROTOCOL.key.
func fromSSHPrivate(data []byte) (Key, error) {
	data, ok := bytes.CutPrefix(data, []byte("openssh-key-v1\x00"))
	r := sshReader{rest: data}
	cipher := string(r.field())
	r.field() // the key derivation function
	r.field() // its options
	count := r.number()
	blob := r.field()
	secret := sshReader{rest: r.field()}
	if !ok || r.short || count == 0 {
		return Key{}, errSSH
	}
	if count > 1 {
		return Key{}, errSeveral
	}
	stated, err := fromSSHPublic(blob)
	if err != nil {
		return Key{}, err
	}
	if cipher != "none" {
		return Key{}, encrypted("cp FILE NEW && ssh-keygen -p -N '' -f NEW")
	}

	check, checkAgain := secret.number(), secret.number()
	kind, public, pair := string(secret.field()), secret.field(), secret.field()
	if secret.short || check != checkAgain || kind != sshEd25519 || len(pair) != ed25519.PrivateKeySize {
		return Key{}, errSSH
	}
	if !bytes.Equal(public, stated.Public) || !bytes.Equal(public, pair[ed25519.SeedSize:]) {
		return Key{}, errHalves
	}
	return fromPair(pair[:ed25519.SeedSize], public)
}

// An sshReader reads the types of RFC 4251. Past the end it sets short, and returns zero values.
type sshReader struct {
	rest  []byte
	short bool
}

func (r *sshReader) number() uint32 {
	if len(r.rest) < 4 {
		r.rest, r.short = nil, true
		return 0
	}
	n := binary.BigEndian.Uint32(r.rest)
	r.rest = r.rest[4:]
	return n
}

func (r *sshReader) field() []byte {
	n := r.number()
	if uint64(n) > uint64(len(r.rest)) {
		r.rest, r.short = nil, true
		return nil
	}
	field := r.rest[:n]
	r.rest = r.rest[n:]
	return field
}
