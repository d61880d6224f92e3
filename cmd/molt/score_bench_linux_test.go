package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

var scoreBenchNow = time.Date(2026, 6, 1, 0, 0, 0, 0, time.UTC)

// scatter turns an agent's number into its DID, so that the order of DIDs says nothing.
const scatter = 0x9E3779B97F4A7C15

// BenchmarkScore runs the built command, on one core, over a graph and a tenth of it,
// and has encoding/json decode the same lines. The largest needs 3 GB of disk.
//
//	x-tenth  its time over that for a tenth of the graph; the target is 15
//	x-json   its time over that of encoding/json; the target is 1
//	peak-MiB its largest resident set; the target is 2048
//
// The cpu- ratios compare processor time, which a busy machine disturbs less.
func BenchmarkScore(b *testing.B) {
	binary := buildCommand(b)
	for _, agents := range []int{100_000, 1_000_000} {
		b.Run(fmt.Sprintf("agents=%d", agents), func(b *testing.B) {
			whole, tenth := writeHeavyTailedGraph(b, agents), writeHeavyTailedGraph(b, agents/10)
			var full, small, decode cost
			for b.Loop() {
				small.score(b, binary, tenth)
				full.score(b, binary, whole)
				small.score(b, binary, tenth)
				decode.decode(b, whole)
			}
			b.ReportMetric(float64(full.wall.Nanoseconds())/float64(b.N), "ns/op")
			b.ReportMetric(float64(full.peakKiB)/1024, "peak-MiB")
			b.ReportMetric(2*full.wall.Seconds()/small.wall.Seconds(), "x-tenth")
			b.ReportMetric(2*full.cpu.Seconds()/small.cpu.Seconds(), "cpu-x-tenth")
			b.ReportMetric(full.wall.Seconds()/decode.wall.Seconds(), "x-json")
			b.ReportMetric(full.cpu.Seconds()/decode.cpu.Seconds(), "cpu-x-json")
		})
	}
}

// BenchmarkBoundedScore runs the built command, on one core, over ten million
// endorsements with --bounded and without. The ten best-known agents are the anchors.
//
//	x-plain  its time over that of the plain formula; the target is 2
//	peak-MiB its largest resident set; the target is 2048
func BenchmarkBoundedScore(b *testing.B) {
	binary, path := buildCommand(b), writeHeavyTailedGraph(b, 1_000_000)
	flags := []string{"--bounded"}
	for agent := range uint64(10) {
		flags = append(flags, fmt.Sprintf("--anchor=did:moltrust:%016x", agent*scatter))
	}
	var plain, bounded cost
	for b.Loop() {
		plain.score(b, binary, path)
		bounded.score(b, binary, path, flags...)
	}
	b.ReportMetric(float64(bounded.wall.Nanoseconds())/float64(b.N), "ns/op")
	b.ReportMetric(float64(bounded.peakKiB)/1024, "peak-MiB")
	b.ReportMetric(bounded.wall.Seconds()/plain.wall.Seconds(), "x-plain")
	b.ReportMetric(bounded.cpu.Seconds()/plain.cpu.Seconds(), "cpu-x-plain")
}

func buildCommand(b *testing.B) string {
	path := filepath.Join(b.TempDir(), "molt")
	out, err := exec.Command("go", "build", "-o", path, ".").CombinedOutput()
	require.NoError(b, err, string(out))
	return path
}

type cost struct {
	wall, cpu time.Duration
	peakKiB   int64
}

func (c *cost) score(b *testing.B, binary, path string, flags ...string) {
	cmd := exec.Command(binary, append([]string{"score", "--at", scoreBenchNow.Format(time.RFC3339), path}, flags...)...)
	cmd.Env = append(os.Environ(), "GOMAXPROCS=1")
	start := time.Now()
	require.NoError(b, cmd.Run())
	c.wall += time.Since(start)
	c.cpu += cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
	c.peakKiB = max(c.peakKiB, int64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)) //nolint:unconvert // 32 bits on some processors
}

// decode gives encoding/json its best case: one struct, times left as text, nothing kept.
func (c *cost) decode(b *testing.B, path string) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	cpu := func() time.Duration {
		var u syscall.Rusage
		require.NoError(b, syscall.Getrusage(syscall.RUSAGE_SELF, &u))
		return time.Duration(u.Utime.Nano() + u.Stime.Nano())
	}
	file, err := os.Open(path)
	require.NoError(b, err)
	defer file.Close()
	var line struct {
		Kind     string  `json:"kind"`
		Issuer   string  `json:"issuer"`
		Subject  string  `json:"subject"`
		Vertical string  `json:"vertical"`
		Weight   float64 `json:"weight"`
		Issued   string  `json:"issued_at"`
		Expires  string  `json:"expires_at"`
	}
	start, used := time.Now(), cpu()
	lines := bufio.NewScanner(bufio.NewReaderSize(file, 1<<18))
	for lines.Scan() {
		if err := json.Unmarshal(lines.Bytes(), &line); err != nil {
			b.Fatal(err)
		}
	}
	require.NoError(b, lines.Err())
	c.wall += time.Since(start)
	c.cpu += cpu() - used
}

// writeHeavyTailedGraph writes ten endorsements an agent, all in force. Endorsements
// given and received both follow a power law. A tenth of the agents have the same three
// endorsers, and half of those one more of their own, so that not all are identical.
func writeHeavyTailedGraph(b *testing.B, agents int) string {
	path := filepath.Join(b.TempDir(), "evidence.jsonl")
	file, err := os.Create(path)
	require.NoError(b, err)
	w := bufio.NewWriterSize(file, 1<<20)
	random := rand.New(rand.NewPCG(1, uint64(agents)))
	popular := func(n int) int { return int(float64(n) * math.Pow(random.Float64(), 3)) }
	verticals := []string{"travel", "commerce", "prediction", "skill", "finance", "identity", "general"}
	left := 10 * agents
	endorse := func(issuer, subject int) {
		issued := scoreBenchNow.Add(-time.Duration(random.Int64N(80*86400)) * time.Second)
		fmt.Fprintf(w, `{"kind":"endorsement","issuer":"did:moltrust:%016x","subject":"did:moltrust:%016x",`+
			`"vertical":"moltrust/%s","weight":0.%d,"issued_at":"%s","expires_at":"%s"}`+"\n",
			uint64(issuer)*scatter, uint64(subject)*scatter, verticals[popular(len(verticals))], 50+random.IntN(50),
			issued.Format(time.RFC3339), issued.AddDate(0, 0, 90).Format(time.RFC3339))
		left--
	}
	ordinary := agents - agents/10
	for agent := range agents {
		if agent >= ordinary {
			for shared := range 3 {
				endorse(shared, agent)
			}
		}
		if agent < ordinary || agent%2 == 0 {
			endorse(popular(agents), agent)
		}
		for left > 10*(agents-1-agent) {
			endorse(popular(agents), popular(ordinary))
		}
	}
	require.NoError(b, w.Flush())
	require.NoError(b, file.Close())
	return path
}
