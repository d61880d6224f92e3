// Package testenv finds what some tests need from outside the repository. A
// test skips with a message when that is absent, or fails if MOLT_TEST_REQUIRE
// is set, as it is in CI.
package testenv

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"
)

// Main is a TestMain that fixes the seed of property tests, unless the command
// line or RAPID_SEED gives one.
func Main(m *testing.M) {
	if seed := flag.Lookup("rapid.seed"); seed != nil && os.Getenv("RAPID_SEED") == "" {
		_ = flag.Set("rapid.seed", "1")
		_ = flag.Set("rapid.nofailfile", "true")
	}
	m.Run()
}

// Scaled adjusts the count that a property test expects to -short, which runs a fifth of its cases.
func Scaled(count int) int {
	if testing.Short() {
		return count / 5
	}
	return count
}

// Root returns the top folder of the checkout.
func Root(t testing.TB) string {
	t.Helper()
	dir, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.work")); err == nil {
			return dir
		}
	}
	Missing(t, "a checkout of the repository")
	return ""
}

// Data returns the path of other people's test data, which the repository does
// not hold. It lies under MOLT_TEST_DATA, by default a folder beside the checkout.
func Data(t testing.TB, name string) string {
	t.Helper()
	dir := os.Getenv("MOLT_TEST_DATA")
	if dir == "" {
		dir = filepath.Join(Root(t), "..", "shared")
	}
	path := filepath.Join(dir, filepath.FromSlash(name))
	if _, err := os.Stat(path); err != nil {
		Missing(t, "the outside test data "+name+" (set MOLT_TEST_DATA)")
	}
	return path
}

// Service returns the address of a test server from an environment variable.
func Service(t testing.TB, variable string) string {
	t.Helper()
	address := os.Getenv(variable)
	if address == "" {
		Missing(t, "a server named by "+variable)
	}
	return address
}

// Missing ends a test that lacks something.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("MOLT_TEST_REQUIRE") != "" {
		t.Fatalf("this test needs %s", what)
	}
	// Without -v, go test hides all that a passing package prints, so tell the terminal itself.
	if _, told := announced.LoadOrStore(what, true); !told && !testing.Verbose() {
		if terminal, err := os.OpenFile("/dev/tty", os.O_WRONLY, 0); err == nil {
			fmt.Fprintf(terminal, "skipping %s and any other test that needs %s\n", t.Name(), what)
			terminal.Close()
		}
	}
	t.Skipf("skipped: this test needs %s", what)
}

var announced sync.Map
