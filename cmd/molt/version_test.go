package main

import (
	"runtime"
	"runtime/debug"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestVersionSaysWhatWasBuilt(t *testing.T) {
	toolchain := runtime.Version() + ", " + runtime.GOOS + "/" + runtime.GOARCH

	installed := &debug.BuildInfo{Main: debug.Module{Version: "v0.3.1"}}
	assert.Equal(t, "v0.3.1 ("+toolchain+")", buildOf(installed).String())

	inClone := &debug.BuildInfo{
		Main: debug.Module{Version: "(devel)"},
		Settings: []debug.BuildSetting{
			{Key: "vcs.revision", Value: "0123456789abcdef0123456789abcdef01234567"},
			{Key: "vcs.modified", Value: "true"},
		},
	}
	assert.Equal(t, "devel (commit 0123456789ab, with uncommitted changes, "+toolchain+")", buildOf(inClone).String())

	assert.Contains(t, moltOK(t, "version"), toolchain)
	assert.Equal(t, moltOK(t, "version"), moltOK(t, "--version"))
	assert.Contains(t, moltOK(t, "version", "--json"), `"go": "`+runtime.Version()+`"`)
}
