package main

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/moltsim"
)

func newCarrierDir(t *testing.T) string {
	dir := filepath.Join(t.TempDir(), "carrier")
	moltOK(t, "carrier", "init", "--dir", dir, "--domain", "carrier.example", "--url", "http://127.0.0.1:8470/call/")
	return dir
}

func TestCarrierManagesAgents(t *testing.T) {
	dir := newCarrierDir(t)
	parse := func(args ...string) *moltsim.Profile {
		sim, err := moltsim.Parse([]byte(moltOK(t, append([]string{"carrier", "--dir", dir}, args...)...)))
		require.NoError(t, err)
		return sim
	}
	list := func() (agents []carrier.Agent) {
		require.NoError(t, json.Unmarshal([]byte(moltOK(t, "carrier", "list", "--dir", dir, "--json")), &agents))
		return agents
	}
	sim := parse("add", "--nation", "solr", "--webhook", "https://bob.example/hook", "--name", "Bob\x1b[2J")
	number := sim.Number.String()
	assert.Equal(t, "http://127.0.0.1:8470/call", sim.CallBase)
	assert.Equal(t, number+"  offline  public  \"Bob\\x1b[2J\"\n", moltOK(t, "carrier", "list", "--dir", dir))

	moltOK(t, "carrier", "set", "--dir", dir, number, "--policy", "allowlist", "--allow", number+","+number, "--name", "", "--dnd")
	got := list()[0].Settings
	assert.Equal(t, []any{"https://bob.example/hook", "", true, 2}, []any{got.Webhook, got.Name, got.DoNotDisturb, len(got.Allowed)})

	next := parse("reissue", number)
	assert.Contains(t, molt(t, "carrier", "retire", "--dir", dir, number).stderr, "retired")
	moltOK(t, "carrier", "retire", "--dir", dir, next.Number.String())
	assert.Empty(t, list())

	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	for _, entry := range entries {
		data, err := os.ReadFile(filepath.Join(dir, entry.Name()))
		require.NoError(t, err)
		assert.NotContains(t, string(data), sim.PrivateKey.Reveal())
		if info, err := entry.Info(); assert.NoError(t, err) && runtime.GOOS != "windows" {
			assert.EqualValues(t, 0o600, info.Mode().Perm(), entry.Name())
		}
	}
}

func TestCarrierRefusals(t *testing.T) {
	dir, fresh := newCarrierDir(t), filepath.Join(t.TempDir(), "fresh")
	for args, want := range map[string]outcome{
		"init --dir D --domain c.example --url http://h": {1, "", "never overwritten"},
		"init --dir F --domain a/b --url http://h":       {2, "", "--domain"},
		"init --dir F --domain c.example --url h":        {2, "", "--url"},
		"add --dir F --nation SOLR":                      {1, "", "molt carrier init"},
		"add --dir D":                                    {2, "", "nation"},
		"add --dir D --nation SOL":                       {2, "", "four"},
		"add --dir D --nation MOLT":                      {1, "", "reserved"},
		"add --dir D --nation SOLR --policy open":        {2, "", "registered_only"},
		"add --dir D --nation SOLR --webhook h":          {2, "", "http or https"},
		"add --dir D --nation SOLR --allow bob":          {2, "", "--allow"},
		"set --dir D bob":                                {2, "", "malformed"},
		"set --dir D SOLR-47QD-GKWV-NPWQ-2YW0":           {1, "", "not found"},
		"serve --dir D --allow-webhooks lan":             {2, "", "CIDR"},
		"serve --dir D --listen 0 --db mysql://h":        {2, "", "postgres://"},
	} {
		words := strings.Fields("carrier " + args)
		words[3] = map[string]string{"D": dir, "F": fresh}[words[3]]
		got := molt(t, words...)
		assert.Equal(t, want.status, got.status, args)
		assert.Empty(t, got.stdout, args)
		assert.Contains(t, got.stderr, want.stderr, args)
	}
	assert.NoDirExists(t, fresh)
}

func TestCarrierFile(t *testing.T) {
	dir := newCarrierDir(t)
	const base = `{"version":1,"url":"http://h","nations":[{"code":"SOLR"}]`
	for content, want := range map[string]string{
		"\ufeff" + base + ",\r\n\"peers\":{\"LUNA\":{\"domain\":\"d\",\"callBaseUrl\":\"http://d\"}}}\r\n": "",
		base + `,"blocked_caller":["SPAM-*"]}`:                              "unknown member",
		base + `,"blocked_callers":["SPAM"]}`:                               "neither a number",
		base + `,"directory":"registry.example"}`:                           "http or https",
		base + `,"peers":{"luna":{"domain":"d","callBaseUrl":"http://d"}}}`: "luna",
		base + `,"peers":{"LUNA":{"domain":"d"}}}`:                          "http or https",
		base + `,"directory":"http://r","peers":{"LUNA":{}}}`:               "not both",
		strings.Replace(base, `"SOLR"`, `"LUNA"`, 1) + "}":                  "not among",
		strings.Replace(base, `"SOLR"`, `"SOLR","type":"org"`, 1) + "}":     "owner's key",
		`{"version":2}`: "version 2",
	} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, carrierConfigFile), []byte(content), 0o600))
		got := molt(t, "carrier", "add", "--dir", dir, "--nation", "SOLR")
		assert.Equal(t, want != "", got.status == 1, content)
		assert.Contains(t, got.stderr, want)
	}
}

func TestDev(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	printed, stdout := io.Pipe()
	status := make(chan int, 1)
	go func() {
		status <- run(ctx, []string{"dev", "--json"}, nil, stdout, io.Discard)
		_ = stdout.Close()
	}()
	var scene devScene
	require.NoError(t, json.NewDecoder(printed).Decode(&scene))

	moltOK(t, "send", "--sim", scene.Alice.SIM, scene.Bob.Number, "Hello")
	assert.Contains(t, moltOK(t, "inbox", "--sim", scene.Bob.SIM), "Hello")
	resp, err := http.Get(scene.URL + "/health")
	require.NoError(t, err)
	require.NoError(t, resp.Body.Close())
	assert.Equal(t, http.StatusOK, resp.StatusCode)

	stop()
	assert.Zero(t, <-status)
	assert.NoDirExists(t, filepath.Dir(scene.Bob.SIM))
}

func TestDevRemovesOnlyItsOwnFiles(t *testing.T) {
	mine := tempFile(t, "bob.json", "mine")
	assert.Equal(t, 1, molt(t, "dev", "--dir", filepath.Dir(mine)).status)
	assert.FileExists(t, mine)
	assert.NoFileExists(t, filepath.Join(filepath.Dir(mine), "alice.json"))
	assert.Equal(t, `'a b'\''s'`, shellWord("a b's"))
}
