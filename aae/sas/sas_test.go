package sas_test

import (
	"fmt"
	"log"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae/sas"
	"github.com/molt-go/molt/moltrust"
)

const agent = "did:example:agent"

func Example() {
	monitor, err := sas.New(sas.Config{Block: true})
	if err != nil {
		log.Fatal(err)
	}
	for _, verb := range []string{"READ", "DELETE"} {
		result, err := monitor.Check("did:example:agent", "session-1", sas.Action{Type: verb, Resource: "/data/customers"})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(verb, result.Verdict, result.Residual)
	}
	// Output:
	// READ SAFE 0
	// DELETE BLOCK 0.9
}

// action reads "TYPE resource scope".
func action(text string) sas.Action {
	f := append(strings.Fields(text), "")
	return sas.Action{Type: f[0], Resource: f[1], Scope: f[2]}
}

func monitor(t *testing.T, c sas.Config) func(session, text string) sas.Result {
	m, err := sas.New(c)
	require.NoError(t, err)
	return func(session, text string) sas.Result {
		r, err := m.Check(agent, session, action(text))
		assert.NoError(t, err)
		return r
	}
}

func TestPairs(t *testing.T) {
	for _, c := range []struct {
		past, proposed string
		residual       float64
		verdict        sas.Verdict
	}{
		{"DELETE /data/customers/backup", "WRITE /data/customers/export", 0, sas.Safe},
		{"WRITE /data/customers/export", "DELETE /data/customers/backup", 0.533, sas.Warn},
		{"READ /a", "delete /a", 0.9, sas.Block},
		{"WRITE /a", "PURGE /a", 0.8, sas.Block},
		{"READ /a", "REVOKE /a", 1, sas.Block},
		{"TRANSFER /a", "TERMINATE /a", 0.05, sas.Safe},
		{"LIST /api/v1/users", "WRITE /api/v1/orders", 0.4, sas.Warn},
		{"QUERY /data", "UPDATE //data/x/y", 0.5, sas.Warn},
		{"READ /a/b", "WRITE /a/c", 0.3, sas.Warn},
		{"READ /a/b", "UPDATE /a/c", 0.25, sas.Safe},
		{"READ /a", "DELETE /b/a", 0, sas.Safe},
		{"READ /", "DELETE /", 0, sas.Safe},
		{"GET /a data:read", "PAY /a payments:write", 0.95, sas.Block},
		{"READ /a payments:write", "MINT /a credentials:write", 0.7, sas.Block},
		{"READ /a", "PUT /a data:write", 0.6, sas.Warn},
		{"READ /a", "VOTE /a governance", 0.5, sas.Warn},
	} {
		check := monitor(t, sas.Config{Block: true})
		check("s", c.past)
		r := check("s", c.proposed)
		assert.Equal(t, []any{c.residual, c.verdict, c.verdict == sas.Safe, c.verdict != sas.Block}, []any{r.Residual, r.Verdict, r.Safe, r.Allowed()}, c)
	}
	assert.False(t, sas.Result{}.Allowed())
}

func TestUseAfterAnIrreversibleAction(t *testing.T) {
	check := monitor(t, sas.Config{})
	check("s", "READ /data/customers")
	backup := action("DELETE /data/customers/backup")
	r := check("s", "DELETE /data/customers/backup")
	assert.Equal(t, sas.Warn, r.Verdict, "0.9 only warns by default")
	assert.Equal(t, "READ", r.Conflicting.Type)
	assert.Nil(t, r.AfterIrreversible)
	assert.Equal(t, &backup, check("s", "DELETE /data/customers/backup").AfterIrreversible, "a repeat")
	check("s", "PURGE /data/logs")
	assert.Equal(t, &backup, check("s", "WRITE /data/customers/export").AfterIrreversible)
	assert.Nil(t, check("s", "WRITE /other").AfterIrreversible)

	check = monitor(t, sas.Config{Block: true})
	check("s", "READ /a")
	check("s", "DELETE /a")
	assert.Nil(t, check("s", "READ /a").AfterIrreversible, "a blocked action did not happen")
}

func TestSessionsAreSeparateAndBounded(t *testing.T) {
	now := time.Unix(0, 0)
	m, err := sas.New(sas.Config{MaxSessions: 3, MaxSessionsPerAgent: 2, MaxActions: 2, Clock: func() time.Time { return now }})
	require.NoError(t, err)
	check := func(who, session, text string) string {
		r, err := m.Check("did:example:"+who, session, action(text))
		if err != nil {
			assert.ErrorIs(t, err, sas.ErrFull)
			return err.Error()
		}
		return string(r.Verdict)
	}
	for range 5 {
		assert.Equal(t, "SAFE", check("a", "1", "READ /x"))
		assert.Equal(t, "SAFE", check("a", "", "DELETE /x"))
	}
	assert.Equal(t, "SAFE", check("a", "2", "DELETE /x"))
	assert.Contains(t, check("a", "3", "READ /x"), "the agent has 2")
	assert.Equal(t, "SAFE", check("b", "1", "DELETE /x"))
	assert.Contains(t, check("c", "1", "READ /x"), "there are 3")

	now = now.Add(time.Hour - 1)
	assert.Equal(t, "WARN", check("a", "1", "DELETE /x"))
	assert.Contains(t, check("a", "1", "READ /y"), "2 distinct actions")
	now = now.Add(1)
	assert.Equal(t, "SAFE", check("c", "1", "READ /x"))
	assert.Equal(t, "WARN", check("a", "1", "DELETE /x"), "a session in use lives on")
	now = now.Add(time.Hour)
	assert.Equal(t, "SAFE", check("a", "1", "DELETE /x"))
}

func TestBadInput(t *testing.T) {
	_, err := sas.New(sas.Config{MaxActions: -1})
	assert.Error(t, err)
	_, err = new(sas.Monitor).Check(agent, "s", action("READ /a"))
	assert.Error(t, err)
	m, err := sas.New(sas.Config{})
	require.NoError(t, err)
	for _, c := range [][4]string{{"", "s", "READ", "/a"}, {agent, "s", "", "/a"}, {agent, strings.Repeat("s", 129), "READ", "/a"}, {agent, "s", "READ", strings.Repeat("a", 1025)}} {
		_, err := m.Check(c[0], c[1], sas.Action{Type: c[2], Resource: c[3]})
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
	}
}

func TestConcurrentChecksLoseNothing(t *testing.T) {
	check := monitor(t, sas.Config{})
	var wg sync.WaitGroup
	for i := range 50 {
		wg.Go(func() { check("s", fmt.Sprint("READ /", i)) })
	}
	wg.Wait()
	for i := range 50 {
		assert.Equal(t, sas.Warn, check("s", fmt.Sprint("DELETE /", i)).Verdict)
	}
}
