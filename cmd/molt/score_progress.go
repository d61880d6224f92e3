package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"time"
)

// scoreProgress keeps one line of status on a terminal. It uses only carriage
// returns, which every terminal knows.
type scoreProgress struct {
	terminal io.Writer // nil if standard error is none
	width    int       // of the line that is showing
	shown    time.Time
}

func newScoreProgress(stderr io.Writer) *scoreProgress {
	if f, ok := stderr.(*os.File); ok {
		if info, err := f.Stat(); err == nil && info.Mode()&os.ModeCharDevice != 0 {
			return &scoreProgress{terminal: f}
		}
	}
	return new(scoreProgress)
}

func (p *scoreProgress) step(text string) {
	if p.terminal != nil {
		fmt.Fprintf(p.terminal, "\r%-*s", p.width, text)
		p.width, p.shown = len(text), time.Now()
	}
}

func (p *scoreProgress) clear() {
	if p.width > 0 {
		p.step("")
		fmt.Fprint(p.terminal, "\r")
	}
}

// reading shows how much of r has been read. A size of 0 is unknown.
func (p *scoreProgress) reading(r io.Reader, size int64) io.Reader {
	if p.terminal == nil {
		return r
	}
	return &progressReader{r: r, progress: p, size: size}
}

type progressReader struct {
	r          io.Reader
	progress   *scoreProgress
	size, done int64
}

func (r *progressReader) Read(b []byte) (int, error) {
	n, err := r.r.Read(b)
	if r.done += int64(n); time.Since(r.progress.shown) >= 100*time.Millisecond {
		text := fmt.Sprintf("reading evidence: %d MB", r.done/1e6)
		if r.size > 0 {
			percent := int(min(100, 100*r.done/r.size))
			text = fmt.Sprintf("reading evidence [%-20s] %3d%% of %.1f MB", strings.Repeat("=", percent/5), percent, float64(r.size)/1e6)
		}
		r.progress.step(text)
	}
	return n, err
}
