package main

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// words runs a command line that holds no quoted argument.
func words(t *testing.T, line string) outcome { return molt(t, strings.Fields(line)...) }

// saveOutput runs a command line that must succeed, and writes what it prints to a file.
func saveOutput(t *testing.T, file, line string) string {
	out := moltOK(t, strings.Fields(line)...)
	require.NoError(t, os.WriteFile(file, []byte(out), 0o600))
	return strings.TrimSpace(out)
}

func TestKeysAndNumbers(t *testing.T) {
	t.Chdir(t.TempDir())
	public := saveOutput(t, "a.pub", "key new a.pem")
	assert.Equal(t, public+"\n", moltOK(t, "key", "public", "a.pem"))
	assert.Equal(t, 1, words(t, "key new a.pem").status, "a key is never overwritten")
	saveOutput(t, "b.pub", "key new b.pem")

	number := saveOutput(t, "number", "number derive --nation TEST a.pem")
	assert.Equal(t, number+" belongs to the key; its nation is reserved\n", words(t, "number check molt:"+strings.ToLower(number)+" "+public).stdout)
	assert.JSONEq(t, `{"number":"`+number+`","reserved":true,"key_checked":false}`, words(t, "number check --json "+number).stdout)
	for line, want := range map[string]string{
		"number check " + number + " b.pub":     "does not own",
		"number check SOLR-0000-0000-0000-000O": "character 24",
		"number derive --nation solr a.pub":     "four capital letters",
		"number derive --nation SOLR none.pem":  "none.pem",
	} {
		got := words(t, line)
		assert.Equal(t, outcome{1, "", got.stderr}, got)
		assert.Contains(t, got.stderr, want)
	}
}

func TestIssueAndVerifyAChain(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, name := range []string{"root", "carrier", "nation", "agent"} {
		saveOutput(t, name+".pub", "key new "+name+".pem")
	}
	saveOutput(t, "root.json", "cert root --key root.pub --issuer root.example")
	saveOutput(t, "carrier.json", "cert carrier --key root.pem --issuer root.example --carrier a.example --carrier-key carrier.pub --days 10")
	saveOutput(t, "agent.json", "cert registration --key carrier.pem --carrier a.example --nation ACME --agent-key agent.pub")
	saveOutput(t, "nation.json", "cert delegation --key nation.pem --nation ACME --carrier a.example --carrier-key carrier.pub --days 0")
	number := saveOutput(t, "number", "number derive --nation ACME agent.pub")

	const verify, org = "chain verify --root root.json agent.json carrier.json ", "--nation ACME=org:nation.pub "
	assert.Regexp(t, "verified +"+number, words(t, verify+org+"nation.json").stdout)
	assert.Contains(t, words(t, verify+"--unlisted-nations-open --json").stdout, `"molt_number": "`+number)
	for line, want := range map[string]string{
		verify:       "add --nation ACME=open",
		verify + org: "delegation link: missing",
		verify + "--nation ACME=org:root.pub nation.json":       "delegation link: untrusted",
		verify + org + "nation.json --at 2200-01-01T00:00:00Z":  "carrier link: expired",
		verify + "agent.json":                                   "second registration",
		verify + "root.json":                                    "a root goes in --root",
		"chain verify --published-root agent.json carrier.json": "carrier link: untrusted",
		"chain verify --published-root agent.json":              "carrier link: no file",
	} {
		got := words(t, line)
		assert.Equal(t, outcome{1, "", got.stderr}, got)
		assert.Contains(t, got.stderr, want)
	}
	for _, line := range []string{verify + "--nation ACME=org", verify + "--at soon", "chain verify agent.json", "cert carrier --key root.pem"} {
		assert.Equal(t, 2, words(t, line).status, line)
	}

	key, err := moltprotocol.LoadPrivateKey("carrier.pem")
	require.NoError(t, err)
	certificate, err := certchain.Load[certchain.CarrierCertificate]("carrier.json")
	require.NoError(t, err)
	sim, err := moltsim.Issue(moltsim.Profile{AgentID: "a\nprivate key\x1b[2J", CarrierCertificate: &certificate, CallBase: "https://a.example"}, "SOLR", key, time.Now())
	require.NoError(t, err)
	require.NoError(t, sim.Save("sim.json"))
	for _, line := range []string{"sim inspect sim.json", "sim inspect --json sim.json", "chain verify --root root.json --nation SOLR=open sim.json"} {
		got := words(t, line)
		assert.Contains(t, got.stdout, sim.Number.String(), got.stderr)
		assert.NotContains(t, got.stdout+got.stderr, sim.PrivateKey.Reveal()[24:40])
		assert.NotContains(t, got.stdout, "\x1b")
	}

	// A forgotten pair of quotes or a $(cat ...) must not put the key into a log.
	content, err := sim.Reveal()
	require.NoError(t, err)
	for _, args := range [][]string{
		{"sim", "inspect"}, {"key", "public"}, {"chain", "verify", "--published-root"}, {"chain", "verify", "agent.json", "--root"},
		{"delivery", "verify", "--sim", "sim.json"},
	} {
		got := molt(t, append(args, string(content))...)
		assert.Contains(t, got.stderr, "in place of a file name")
		assert.NotContains(t, got.stderr, sim.PrivateKey.Reveal()[24:40])
	}

	sim.Registration = nil
	require.NoError(t, sim.Save("bare.json"))
	for _, files := range []string{"bare.json agent.json", "agent.json bare.json"} {
		got := words(t, "chain verify --root root.json --unlisted-nations-open "+files)
		assert.Equal(t, 1, got.status, "another agent's registration does not verify this MoltSIM")
		assert.Contains(t, got.stderr, "one agent at a time")
	}
}

func TestVerifyARecordedCard(t *testing.T) {
	recorded := testenv.Exchanges(t, "well-known", "agent-cards")
	file := func(name string) string { return tempFile(t, name, recorded[name].Response.Body) }
	assert.Contains(t, moltOK(t, "chain", "verify", "--at", "1797624690", "--root", file("molt-root"),
		"--nation", "ACME=org:MCowBQYDK2VwAyEA4M7ivQcSuOvufxI-M87JoRDy9hokEbTWP8T6mlOZKEo",
		file("card-org-nation"), file("molt-carrier"), file("molt-nation")), "ACME-T437-1EJH-DF59-6AG5")
}
