package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
	"github.com/molt-go/molt/moltua/moltuatest"
)

// A devOutput collects what a running molt dev prints.
type devOutput struct {
	mu   sync.Mutex
	text strings.Builder
}

func (o *devOutput) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *devOutput) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// A runningDev is molt dev in this process.
type runningDev struct {
	t          *testing.T
	log        *devOutput
	alice, bob string // the MoltSIM files
	stop       func()
}

// startDev returns once molt dev has printed what to try.
func startDev(t *testing.T, dir string, flags ...string) runningDev {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	dev := runningDev{t: t, log: new(devOutput), alice: filepath.Join(dir, "alice.json"), bob: filepath.Join(dir, "bob.json")}
	printed, stdout := io.Pipe()
	status := make(chan int, 1)
	go func() {
		status <- run(ctx, append([]string{"dev", "--dir", dir}, flags...), nil, stdout, dev.log)
		_ = stdout.Close()
	}()
	dev.stop = sync.OnceFunc(func() {
		cancel()
		assert.Zero(t, <-status, dev.log)
	})
	t.Cleanup(dev.stop)
	_, err := printed.Read(make([]byte, 64<<10))
	require.NoError(t, err, dev.log)
	return dev
}

func (d runningDev) send(words ...string) outcome {
	return molt(d.t, append([]string{"send", "--sim", d.alice, d.bob}, words...)...)
}

// awaitLines waits until the log has count lines that match a pattern.
func (d runningDev) awaitLines(pattern string, count int) {
	d.t.Helper()
	line := regexp.MustCompile(pattern)
	require.Eventually(d.t, func() bool { return len(line.FindAllString(d.log.String(), -1)) >= count },
		20*time.Second, 10*time.Millisecond, "want %q in:\n%s", pattern, d.log)
}

// devFilesIn returns the content of the three files that are for the user.
func devFilesIn(t *testing.T, dir string) (files []string) {
	t.Helper()
	for _, name := range []string{"alice.json", "bob.json", "root.json"} {
		data, err := os.ReadFile(filepath.Join(dir, name))
		require.NoError(t, err)
		files = append(files, string(data))
	}
	return files
}

// newDevDir returns a folder in which molt dev has run once.
func newDevDir(t *testing.T) string {
	dir := t.TempDir()
	startDev(t, dir).stop()
	return dir
}

// plainWebhook verifies deliveries for the folder's bob, and sends no heartbeat.
func plainWebhook(t *testing.T, dir, prefix string) http.Handler {
	return moltua.Middleware(loadSIM(t, filepath.Join(dir, "bob.json")))(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		delivery, _ := moltua.FromContext(r.Context())
		task, err := delivery.Task()
		assert.NoError(t, err)
		assert.NoError(t, moltua.WriteAnswer(w, moltprotocol.TextAnswer(prefix+task.Message.Text())))
	}))
}

func serveWebhook(t *testing.T, handler http.Handler) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func TestDevKeepsKeysAndTasksAcrossRestarts(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "new folder")
	dev := startDev(t, dir)
	id := strings.TrimSpace(dev.send("early").stdout)
	dev.awaitLines(`alice -> bob  queued: the agent has no webhook.*`+id, 1)
	before, files := loadSIM(t, dev.bob), devFilesIn(t, dir)
	dev.stop()

	dev = startDev(t, dir, "--webhook", serveWebhook(t, plainWebhook(t, dir, "one: ")))
	if !strings.Contains(dev.log.String(), "is taken") { // another test may have been given the port meanwhile
		assert.Equal(t, files, devFilesIn(t, dir))
	}
	assert.Equal(t, before.Number, loadSIM(t, dev.bob).Number)
	assert.Equal(t, before.CarrierKey, loadSIM(t, dev.bob).CarrierKey)
	dev.awaitLines(`alice -> bob  answered by the webhook in \S+: completed  \(task `+id, 1)
	assert.Contains(t, moltOK(t, "inbox", "show", "--sim", dev.alice, "--to", dev.bob, id), "one: early")
	dev.stop()

	dev = startDev(t, dir, "--webhook", serveWebhook(t, plainWebhook(t, dir, "two: ")))
	assert.Equal(t, outcome{stdout: "two: hi\n"}, dev.send("hi"))
	dev.stop()

	dev = startDev(t, dir)
	id = strings.TrimSpace(dev.send("late").stdout)
	moltOK(t, "inbox", "reply", "--sim", dev.bob, id, "by hand")
	dev.awaitLines(`answered from the inbox: completed`, 1)
}

func TestDevMovesWhenItsPortIsTaken(t *testing.T) {
	t.Parallel()
	dir := newDevDir(t)
	taken := serveWebhook(t, http.NotFoundHandler())
	require.NoError(t, moveDevCarrier(devFolder{dir}.carrierDir(), taken))
	before := loadSIM(t, filepath.Join(dir, "bob.json"))
	assert.Equal(t, 1, molt(t, "dev", "--dir", dir, "--listen", strings.TrimPrefix(taken, "http://")).status, "a port that was asked for")

	dev := startDev(t, dir)
	after := loadSIM(t, dev.bob)
	assert.Contains(t, dev.log.String(), "is taken, so the carrier has moved to "+strings.TrimPrefix(after.CallBase, "http://"))
	assert.Equal(t, before.Number, after.Number)
	assert.Equal(t, before.CarrierKey, after.CarrierKey)
	assert.Zero(t, dev.send("hi").status)
	cfg, err := loadCarrierDir(devFolder{dir}.carrierDir())
	require.NoError(t, err)
	assert.Equal(t, after.CallBase, cfg.CallBase, "the new port is kept")
}

func TestDevRefusesAFolderInUse(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	dev := startDev(t, dir)
	files := devFilesIn(t, dir)
	second := molt(t, "dev", "--dir", dir)
	assert.Equal(t, 1, second.status)
	assert.Contains(t, second.stderr, "another molt dev is running")
	assert.Equal(t, files, devFilesIn(t, dir))
	assert.Zero(t, dev.send("hi").status)
}

func TestDevNeverOverwritesTheUsersFiles(t *testing.T) {
	t.Parallel()
	other := newDevDir(t)
	text := func(path string) error { return os.WriteFile(path, []byte("mine"), 0o600) }
	for name, c := range map[string]struct {
		dir, file string
		write     func(path string) error
	}{
		"text":                      {t.TempDir(), "root.json", text},
		"another carrier's MoltSIM": {t.TempDir(), "bob.json", moltuatest.NewCarrier().SIM.Save},
		"another root":              {t.TempDir(), "root.json", jsonFileOf(certchain.Root{Issuer: "root.example", Key: moltprotocol.GenerateKey().PublicKey()})},
		"another folder's bob":      {newDevDir(t), "bob.json", loadSIM(t, filepath.Join(other, "bob.json")).Save},
	} {
		path := filepath.Join(c.dir, c.file)
		require.NoError(t, os.RemoveAll(path))
		require.NoError(t, c.write(path))
		content, err := os.ReadFile(path)
		require.NoError(t, err)
		entries, err := os.ReadDir(c.dir)
		require.NoError(t, err)

		got := molt(t, "dev", "--dir", c.dir)
		assert.Equal(t, 1, got.status, name)
		assert.Contains(t, got.stderr, c.file+" is not the file that molt dev wrote", name)
		contentAfter, _ := os.ReadFile(path)
		entriesAfter, _ := os.ReadDir(c.dir)
		assert.Equal(t, content, contentAfter, name)
		assert.Len(t, entriesAfter, len(entries), name)
	}
}

func TestDevCompletesAHalfWrittenFolder(t *testing.T) {
	t.Parallel()
	whole := newDevDir(t)
	number := loadSIM(t, filepath.Join(whole, "bob.json")).Number
	for _, missing := range []string{"bob.json", "root.json", ".molt-dev", ".molt-dev/bob.key", ".molt-dev/carrier", ".molt-dev/carrier/carrier.db"} {
		dir := t.TempDir()
		require.NoError(t, os.CopyFS(dir, os.DirFS(whole)))
		require.NoError(t, os.CopyFS(devFolder{dir}.carrierDir()+".partial", os.DirFS(devFolder{dir}.carrierDir())))
		require.NoError(t, os.RemoveAll(filepath.Join(dir, missing)))
		assertDevWorks(t, dir, number.String())
	}

	require.NoError(t, os.WriteFile(filepath.Join(devFolder{whole}.carrierDir(), carrierKeyFile), nil, 0o600))
	got := molt(t, "dev", "--dir", whole)
	assert.Equal(t, 1, got.status)
	assert.Contains(t, got.stderr, carrierKeyFile)
	assert.Contains(t, got.stderr, "To start over")
}

// assertDevWorks starts molt dev, and checks bob's number, chain and deliveries.
func assertDevWorks(t *testing.T, dir, bob string) {
	t.Helper()
	// The MoltSIM is read at each delivery, since the start may write it.
	webhook := serveWebhook(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { plainWebhook(t, dir, "").ServeHTTP(w, r) }))
	dev := startDev(t, dir, "--webhook", webhook)
	defer dev.stop()
	assert.Equal(t, bob, loadSIM(t, dev.bob).Number.String())
	assert.Equal(t, outcome{stdout: "hi\n"}, dev.send("hi"))
	moltOK(t, "chain", "verify", "--root", filepath.Join(dir, "root.json"), "--unlisted-nations-open", dev.bob)
}

func TestDevRenewsAnExpiredCertificate(t *testing.T) {
	t.Parallel()
	dir := newDevDir(t)
	state := devFolder{dir}.carrierDir()
	cfg, err := loadCarrierDir(state)
	require.NoError(t, err)
	rootKey, err := moltprotocol.LoadPrivateKey(filepath.Join(state, carrierRootKeyFile))
	require.NoError(t, err)
	cfg.Certificate.IssuedAt, cfg.Certificate.ExpiresAt = time.Now().AddDate(-11, 0, 0), time.Now().AddDate(-1, 0, 0)
	expired, err := certchain.IssueCarrier(cfg.Certificate, rootKey)
	require.NoError(t, err)
	require.NoError(t, replaceJSON(filepath.Join(state, carrierCertFile), expired))
	bob := loadSIM(t, filepath.Join(dir, "bob.json"))
	bob.CarrierCertificate = &expired
	require.NoError(t, bob.Replace(filepath.Join(dir, "bob.json")))

	assertDevWorks(t, dir, bob.Number.String())
	assert.Equal(t, bob.CarrierKey, loadSIM(t, filepath.Join(dir, "bob.json")).CarrierKey)
}

func TestDevOpensStoredFolders(t *testing.T) {
	t.Parallel()
	open := func(fixture string) (dir string, bob *moltsim.Profile) {
		dir = t.TempDir()
		require.NoError(t, os.CopyFS(dir, os.DirFS(filepath.Join("testdata", fixture))))
		return dir, loadSIM(t, filepath.Join(dir, "bob.json"))
	}
	// A molt dev that kept no state left these three files when it was killed.
	dir, bob := open("dev-v0")
	assertDevWorks(t, dir, bob.Number.String())

	dir, bob = open("dev-v1")
	dev := startDev(t, dir)
	assert.Equal(t, bob.CarrierKey, loadSIM(t, dev.bob).CarrierKey)
	assert.Equal(t, bob.AgentID, loadSIM(t, dev.bob).AgentID, "the database still has him")
	dev.stop()
	assertDevWorks(t, dir, bob.Number.String())
}

func TestDevDeliversAsSoonAsTheWebhookIsBack(t *testing.T) {
	t.Parallel()
	dir := newDevDir(t)
	broken := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "a \x1b[2Jbug", http.StatusInternalServerError)
	}))
	defer broken.Close()
	dev := startDev(t, dir, "--webhook", broken.URL)
	// These are enough failures to open a carrier's circuit for five minutes.
	const tasks = 6
	for i := range tasks {
		assert.Contains(t, dev.send(fmt.Sprint(i)).stderr, "Queued as")
	}
	dev.awaitLines(`not delivered: status 500: a  \[2Jbug; next try in 1s`, tasks)
	broken.Close()
	// The usual retry would now come later than awaitLines waits.
	dev.awaitLines(`not delivered: .*refused.*; next try in 30s`, tasks)
	time.Sleep(4 * webhookCheckEvery)

	ln, err := net.Listen("tcp", broken.Listener.Addr().String())
	if err != nil {
		t.Skip("the webhook's port went to another program:", err)
	}
	mended := &httptest.Server{Listener: ln, Config: &http.Server{Handler: plainWebhook(t, dir, ""), ReadHeaderTimeout: time.Minute}}
	mended.Start()
	defer mended.Close()
	dev.awaitLines(`answered by the webhook`, tasks)
	assert.Equal(t, outcome{stdout: "hi\n"}, dev.send("hi"))
	assert.Equal(t, tasks+1, strings.Count(dev.log.String(), "answered by the webhook"), "each task is answered once")
}

func TestDevPassesOnASlowStream(t *testing.T) {
	t.Parallel()
	seen := make(chan struct{})
	dev := startDev(t, t.TempDir(), "--json", "--webhook", serveWebhook(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		fmt.Fprint(w, "data: {\"text\":\"Once \"}\n\n")
		assert.NoError(t, http.NewResponseController(w).Flush())
		select {
		case <-seen:
			fmt.Fprint(w, "data: {\"text\":\"upon a time\"}\n\n")
		case <-r.Context().Done():
		}
	})))
	printed, stdout := io.Pipe()
	go func() {
		run(t.Context(), []string{"send", "--sim", dev.alice, dev.bob, "a story"}, nil, stdout, io.Discard)
		_ = stdout.Close()
	}()
	first := make([]byte, len("Once "))
	_, err := io.ReadFull(printed, first)
	require.NoError(t, err)
	close(seen)
	rest, err := io.ReadAll(printed)
	require.NoError(t, err)
	assert.Equal(t, "Once upon a time\n", string(first)+string(rest))

	dev.stop()
	assert.Contains(t, dev.log.String(), `"msg":"answered"`)
	for line := range strings.Lines(dev.log.String()) {
		assert.True(t, json.Valid([]byte(line)), "with --json the log is JSON: %s", line)
	}
}
