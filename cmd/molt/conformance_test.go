package main

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/testvectors"
)

func TestEmbeddedVectorsPass(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, testvectors.FS()))
	assert.Regexp(t, `^7\d\d passed, 0 failed\n$`, moltOK(t, "conformance", dir))
}

func TestOutsideVectorsPass(t *testing.T) {
	assert.Regexp(t, `^\d+ passed, 0 failed\n$`, moltOK(t, "conformance", testenv.Data(t, "vectors")))
}

func TestAWrongExpectationFails(t *testing.T) {
	for file, edit := range map[string][2]string{
		"number-derive": {`"number": ?"[A-Z]`, `"number": "0`},
		"number-parse":  {`"malformed"`, `"too_old"`},
		"request":       {`"too_old"`, `"too_new"`},
		"delivery":      {`"attestation": ?"B"`, `"attestation": "A"`},
		"chain":         {`"failed_at": ?"number"`, `"failed_at": "carrier"`},
	} {
		data, err := fs.ReadFile(testvectors.FS(), "moltprotocol/"+file+".json")
		require.NoError(t, err)
		got := molt(t, "conformance", filepath.Dir(tempFile(t, "v.json", regexp.MustCompile(edit[0]).ReplaceAllString(string(data), edit[1]))))
		assert.Equal(t, 1, got.status, file)
		assert.Regexp(t, `(?s)^FAIL .*, want .*\d+ passed, [1-9]\d* failed\n$`, got.stdout)
	}
}

func TestNothingToRunIsAFailure(t *testing.T) {
	for want, path := range map[string]string{
		"0 passed, 0 failed": t.TempDir(),
		"0 passed, 1 failed": filepath.Join(t.TempDir(), "absent"),
		`unknown kind "new"`: tempFile(t, "v.json", `{"kind":"new","cases":[]}`),
		"not a vector file":  tempFile(t, "v.json", strings.Repeat("[", 10)),
	} {
		got := molt(t, "conformance", path)
		assert.Equal(t, 1, got.status)
		assert.Contains(t, got.stdout, want)
	}
}
