package main

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/cmd/molt/internal/ratings"
	"github.com/molt-go/molt/internal/textfile"
	"github.com/molt-go/molt/moltrust/score"
)

var errNoEvidence = errors.New("it is empty: there is no evidence to score")

var ratingsFlags = []string{"scale", "columns", "zone", "date-order", "decimal-comma"}

func addRatingsFlags(cmd *cobra.Command, o *ratings.Options) {
	flags := cmd.Flags()
	flags.Func("scale", "CSV: ratings go from `WORST..BEST`, such as 1..5; required", o.SetScale)
	flags.Func("columns", "CSV: a `LIST` of header names or column numbers, such as from=Buyer,to=Seller,rating=3,time=4", o.SetColumns)
	flags.Func("zone", "CSV: the `ZONE` of times that name none, such as UTC or Europe/Berlin", o.SetZone)
	flags.Func("date-order", "CSV: the `ORDER` of dates such as 01/02/2026, dmy or mdy", o.SetDateOrder)
	flags.BoolVar(&o.DecimalComma, "decimal-comma", false, "CSV: ratings are written as 4,5 and not as 4.5")
}

func (f *scoreFlags) read(cmd *cobra.Command, path string, progress *scoreProgress) (*score.Graph, error) {
	in, name, size := cmd.InOrStdin(), "standard input", int64(0)
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer file.Close()
		if info, err := file.Stat(); err == nil {
			size = info.Size()
		}
		in, name = file, path
	}
	text, isJSON, err := openEvidence(progress.reading(in, size))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	if isJSON {
		graph, err := readJSONEvidence(text)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		progress.clear()
		for _, flag := range ratingsFlags {
			if cmd.Flags().Changed(flag) {
				fmt.Fprintf(cmd.ErrOrStderr(), "molt: warning: --%s has no effect, since %s is JSON and no CSV of ratings\n", flag, name)
			}
		}
		return graph, nil
	}
	graph, summary, err := ratings.Read(text, f.ratings, f.at.Time)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	progress.clear()
	fmt.Fprintf(cmd.ErrOrStderr(), "molt: %s: %s", name, summary)
	return graph, nil
}

// openEvidence returns what r holds as UTF-8 text, and whether that is JSON.
func openEvidence(r io.Reader) (text io.Reader, isJSON bool, err error) {
	r, head, err := peekAtEvidence(r)
	if err != nil {
		return nil, false, err
	}
	if bytes.HasPrefix(head, []byte(gzipMagic)) {
		unpacked, err := gzip.NewReader(r)
		if err != nil {
			return nil, false, gzipError(err)
		}
		if r, head, err = peekAtEvidence(gzipReader{unpacked}); err != nil {
			return nil, false, err
		}
	}
	if err := refuseOtherFormats(head); err != nil {
		return nil, false, err
	}
	text, head, err = peekAtEvidence(textfile.NewReader(r))
	if err != nil {
		return nil, false, err
	}
	if bytes.IndexByte(head, 0) >= 0 {
		return nil, false, errors.New("it is not text: want JSON or a CSV of ratings, plain or compressed with gzip")
	}
	head = bytes.TrimLeft(head, " \t\r\n\ufeff")
	return text, len(head) == 0 || head[0] == '{' || head[0] == '[', nil
}

// peekAtEvidence returns the start of r, and a reader that still has all of r.
func peekAtEvidence(r io.Reader) (whole io.Reader, head []byte, err error) {
	in := bufio.NewReader(r)
	head, err = in.Peek(in.Size())
	if errors.Is(err, io.EOF) {
		// A terminal would wait for more if it were read again.
		return bytes.NewReader(head), head, nil
	}
	return in, head, err
}

const gzipMagic = "\x1f\x8b"

// otherFormats are the files that people may bring, and that must be converted first.
var otherFormats = []struct {
	offset        int
	magic, advice string
}{
	{0, gzipMagic, "compressed with gzip twice: unpack it once"},
	{0, "PK\x03\x04", "a zip archive or a spreadsheet (xlsx, ods): unpack it, or save the sheet as CSV"},
	{0, "PK\x05\x06", "an empty zip archive"},
	{0, "\xd0\xcf\x11\xe0", "an Excel spreadsheet (xls): save the sheet as CSV"},
	{0, "\x28\xb5\x2f\xfd", "compressed with zstd: pipe it through zstd -dc"},
	{4, "1AY&SY", "compressed with bzip2: pipe it through bzip2 -dc"},
	{0, "\xfd7zXZ\x00", "compressed with xz: pipe it through xz -dc"},
	{0, "\x04\x22\x4d\x18", "compressed with lz4: pipe it through lz4 -dc"},
	{0, "7z\xbc\xaf\x27\x1c", "a 7z archive: unpack it"},
	{257, "ustar\x00", "a tar archive: unpack it"},
	{257, "ustar  \x00", "a tar archive: unpack it"},
	{0, "PAR1\x15", "a Parquet file: export it as CSV"},
	{0, "SQLite format 3\x00", "an SQLite database: export the ratings as CSV"},
}

func refuseOtherFormats(head []byte) error {
	for _, format := range otherFormats {
		if len(head) > format.offset && bytes.HasPrefix(head[format.offset:], []byte(format.magic)) {
			return errors.New("it is " + format.advice)
		}
	}
	return nil
}

// A gzipReader says in its errors that the fault is in the compression.
type gzipReader struct{ unpacked io.Reader }

func (g gzipReader) Read(p []byte) (int, error) {
	n, err := g.unpacked.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = gzipError(err)
	}
	return n, err
}

func gzipError(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the gzip data is cut short")
	}
	return fmt.Errorf("the gzip data is damaged: %w", err)
}

// readJSONEvidence is [score.Read], but refuses blank text and an empty array.
func readJSONEvidence(text io.Reader) (*score.Graph, error) {
	var objects objectWatcher
	graph, err := score.Read(io.TeeReader(text, &objects))
	if err == nil && !objects.seen {
		return nil, errNoEvidence
	}
	return graph, err
}

// An objectWatcher notes whether the JSON written to it has any object.
type objectWatcher struct{ seen bool }

func (w *objectWatcher) Write(p []byte) (int, error) {
	w.seen = w.seen || bytes.IndexByte(p, '{') >= 0
	return len(p), nil
}
