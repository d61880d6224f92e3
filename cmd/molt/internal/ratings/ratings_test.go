package ratings

import (
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/score"
)

var (
	rated = time.Date(2026, 2, 1, 12, 0, 0, 0, time.UTC) // 1769947200
	now   = rated.AddDate(0, 1, 0)
)

const (
	header    = "source,target,rating,time\n"
	byNumbers = "columns=from=1,to=2,rating=3,time=4"
)

// options takes flags as "name=value", on top of the scale 1..5.
func options(t testing.TB, flags ...string) (o Options) {
	setters := map[string]func(string) error{
		"scale": o.SetScale, "columns": o.SetColumns, "zone": o.SetZone, "date-order": o.SetDateOrder,
		"decimal-comma": func(string) error { o.DecimalComma = true; return nil },
	}
	for _, flag := range append([]string{"scale=1..5"}, flags...) {
		name, value, _ := strings.Cut(flag, "=")
		require.NoError(t, setters[name](value))
	}
	return o
}

func printed(t *testing.T, graph *score.Graph) string {
	scores, err := graph.Compute(t.Context(), now)
	require.NoError(t, err)
	var lines strings.Builder
	require.NoError(t, scores.WriteLines(&lines))
	return lines.String()
}

func scoresOf(t *testing.T, text string, flags ...string) string {
	graph, _, err := Read(strings.NewReader(text), options(t, flags...), now)
	require.NoError(t, err, text)
	return printed(t, graph)
}

func TestRatingsBecomeEvidence(t *testing.T) {
	var want score.Graph
	dealing := func(from, outcome string) score.Evidence {
		return score.Interaction{Initiator: from, Responder: "shop", Outcome: outcome, Timestamp: rated}
	}
	require.NoError(t, want.Add(
		dealing("ann", "completed"), dealing("bo", "partial"), dealing("cy", "disputed"),
		score.Endorsement{Issuer: "ann", Subject: "shop", Vertical: "any", Weight: 0.75, IssuedAt: rated, ExpiresAt: now.Add(time.Hour)},
	))
	rows := func(good, middle, bad string) string {
		return "ann,shop," + good + ",1769947200\nbo,shop," + middle + ",1769947200\ncy,shop," + bad + ",1769947200"
	}
	assert.Equal(t, printed(t, &want), scoresOf(t, rows("4", "3", "1")))
	assert.Equal(t, printed(t, &want), scoresOf(t, rows("+5", "0", "\u221210"), "scale=-10..10"))
	assert.Equal(t, printed(t, &want), scoresOf(t, rows("2", "3", "5"), "scale=5..1"))
	assert.Equal(t, printed(t, &want), scoresOf(t, rows("0.55", "0.4", "0.1"), "scale=0.1..0.7"))
}

func TestALaterBadRatingEndsAnEndorsement(t *testing.T) {
	for text, want := range map[string]int{
		"ann,shop,1,1769947201\nann,shop,5,1769947200": 0,
		"ann,shop,1,1769947200\nann,shop,5,1769947201": 1,
		"ann,shop,5,1769947200\nann,shop,1,1769947200": 0, // in a tie the lower counts
		"ann,shop,5,1769947200\nann,shop,1,1900000000": 1, // it is yet to come
	} {
		graph, _, err := Read(strings.NewReader(text), options(t), now)
		require.NoError(t, err)
		scores, err := graph.Compute(t.Context(), now)
		require.NoError(t, err)
		assert.Len(t, scores.EndorsersOf("shop"), want, text)
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const plain = "Zoë,7,4.5,1769947200\n"
	want := scoresOf(t, plain)
	for _, c := range [][]string{
		{header + plain},
		{"Time,Stars,Ratee ID,rater_id\r\n1769947200,4.5,7,Zoë\r\n"},
		{"source,target,rating,time\rZoë,7,4.5,1769947200\r"},
		{"sep=;\nfrom;to;score;date\nZoë;7;4,5;1769947200,0\n;;;\n", "decimal-comma"},
		{"note\tfrom\tto\tscore\tdate\n\tZoë\t7\t4.5\t1769947200"},
		{"Zoë|7|4.5|1769947200"},
		{` "Zoë", "7", 4.5 , "1769947200",,` + "\n\n"},
		{"Our ratings,,,\nExported in 2026\n\n" + header + plain},
		{"% by a crawler\n# of ours\n" + plain},
		{"# target,source,rating,time\n7,Zoë,4.5,1769947200"},
		{header + "\ufeff" + header + plain},
		{",from,to,note,rating,time\n0,Zoë,7,\"a, \"\"b\"\"\nc\",4.5,1769947200"},
		{"Seller,Buyer,rating,When\n7,Zoë,4.5,1769947200", "columns=from=buyer, to=Seller", "columns=time=4"},
		{"x,1769947200,7,Zoë,4.5", "columns=from=4,to=3,rating=5,time=2"},
		{"a,b,c,d\n" + plain, byNumbers},
		{"V1,V2,Rating (1-5),V4\n" + plain, byNumbers},
		{"rater,rated,stars,date,2025\nZoë,7,4.5,1769947200,x"},
		{"#seller,buyer,rating,time\n7,Zoë,4.5,1769947200", "columns=from=buyer,to=seller"},
		{"# who, whom, how well, when\n" + header + plain},
		{`Zoë,7,45e-1,"Feb 1, 2026 12:00Z"`, byNumbers},
		{"Zoë,7,4.5,1769947200,\nZoë,Zoë,1,1769947200,a note", byNumbers},
	} {
		t.Run("", func(t *testing.T) { assert.Equal(t, want, scoresOf(t, c[0], c[1:]...), c[0]) })
	}
}

func TestTimes(t *testing.T) {
	for _, c := range [][]string{
		{"1769947200"}, {"1769947200.000"}, {"1769947200000"}, {"1769947200000000"}, {"1769947200000000000"},
		{"2026-02-01T12:00:00Z"}, {"2026-02-01 13:00:00+01"}, {"2026-02-01 17:30:00.000 +0530"}, {"2026-02-01 12:00:00 UTC"},
		{"2026-02-01T07:00-05:00", "zone=Asia/Tokyo"},
		{"2026/02/01 13:00", "zone=Europe/Berlin"},
		{"2026-02-02", "zone=Etc/GMT-12"},
		{"Feb 1, 2026, 12:00\u202fpm", "zone=UTC"},
		{"01.02.2026 12:00:00", "zone=UTC", "date-order=dmy"},
		{"2/1/2026 12:00:00 PM", "zone=UTC", "date-order=mdy"},
	} {
		got, err := options(t, c[1:]...).parseTime(c[0])
		require.NoError(t, err)
		assert.Equal(t, rated, got.UTC(), c[0])
	}
}

func TestNothingIsGuessed(t *testing.T) {
	const good = "a,b,4,1769947200\n"
	for _, c := range [][]string{
		{good + "a,b,6,1769947200", "line 2: the rating 6 is outside --scale 1..5"},
		{good + `a,b,"4,5",1769947200`, `line 2: the rating "4,5" has a comma: pass --decimal-comma if it means 4.5`},
		{"a;b;4.5;1769947200", "has a point", "decimal-comma"},
		{good + "a,b,4,5,1769947200", "line 2: there are 5 columns, but line 1 has 4"},
		{good + "a,b,NaN,1769947200", "not a plain number"},
		{good + "a,b,0x4p0,1769947200", "not a plain number"},
		{good + "a,b,4,01/02/2026", `line 2: the time "01/02/2026" does not begin with its year: pass --date-order`},
		{good + "a,b,4,13/02/2026", "no date in the order", "date-order=mdy"},
		{good + "a,b,4,2026-02-01 12:00", "pass --zone"},
		{good + "a,b,4,2026-02-01 12:00 CST", "not understood", "zone=UTC"},
		{good + "a,b,4,01/02/26", "four-digit year", "date-order=mdy"},
		{good + "a,b,4,46054", "not understood"},
		{good + "a,b,4,20260201", "not understood"},
		{good + "a,b,4,176994720", "not understood"},
		{good + "a,b,4,1.76995E+09", "not understood"},
		{good + "a,b,4,0001-01-01T00:00:00Z", "year 1"},
		{good + "a,b,4", "line 2: the time is missing"},
		{"a,b,4\n" + header + good, "line 1: "},
		{"a,b,,2026-02-01\n" + good, "line 1: the rating is missing", byNumbers},
		{"a,b,,1 Feb 2026\n" + good, "line 1: the rating is missing", byNumbers},
		{"a,b,good,Sun Feb 1 2026\n" + good, `line 1: the rating "good"`, byNumbers},
		{"a,b,4 stars,today\n" + good, `line 1: the rating "4 stars"`, byNumbers},
		{"a,b,NULL,NULL\n" + good, `line 1: the rating "NULL"`, byNumbers},
		{"# seller,buyer,rating,time\n" + good, `line 1: the header "# seller, buyer, rating, time" does not say`},
		{"time,rating,from,to,note\n1769947200,4,Lee, Ann,shop,", "line 2: there are 6 columns, but line 1 has 5"},
		{"from,to,time,rating,note\na,b,1769947200,4,5,", "line 2: there are 6 columns, but line 1 has 5"},
		{"from,to,time,rating,\na,b,1769947200,4,5", "line 2: there are 5 columns, but line 1 has 4"},
		{"#a,b,9,1769947200\n" + good, "line 1: the rating 9"},
		{"Title\n" + good, `line 1: "Title" is neither JSON nor a row of ratings`},
		{"Title\n\n" + header + good + "\n,b,4,1769947200", "line 6: the agent who rates is missing"},
		{good + "NULL,b,4,1769947200", "missing value"},
		{good + "a,1.23457E+15,4,1769947200", "rounded"},
		{good + "a,1E+15,4,1769947200", "rounded"},
		{good + "Zo\xeb,b,4,1769947200", "save the file as UTF-8"},
		{good + "a\x1b[2J,b,4,1769947200", `"a\x1b[2J" holds an unprintable`},
		{good + "\"a,b,4,1769947200\n" + good, "line 2: a double quote"},
		{good + "\"" + strings.Repeat(good, 1<<15), "line 2: the row is longer than 256 KiB"},
		{good + strings.Repeat("x", 1<<19), "line 2: the row is longer than 256 KiB"},
		{"x," + good, "5 columns and no header"},
		{"buyer,seller,rating,time\n" + good, "--columns from=NAME"},
		{"kind,issuer,subject,weight,issued_at\n", "--columns from=NAME"},
		{"from,to,rating,score,time\n", `both "rating" and "score" could be the rating`},
		{header + good, `no column "Buyer"`, "columns=from=Buyer"},
		{good, "the columns are 1 to 4", "columns=from=5"},
		{good, "column 2 cannot be both", "columns=from=2"},
		{header + "\n,,,\n", "it is empty"},
		{"# nothing\n", "it is empty"},
	} {
		graph, _, err := Read(strings.NewReader(c[0]), options(t, c[2:]...), now)
		assert.Nil(t, graph)
		assert.ErrorContains(t, err, c[1], quote(c[0]))
	}
	_, _, err := Read(strings.NewReader(good+"a,b,2,1769947200"), Options{}, now)
	assert.ErrorContains(t, err, "run from 2 to 4, but it does not say on which scale")
}

func TestBadOptions(t *testing.T) {
	var o Options
	for _, text := range []string{"", "5", "1-5", "3..3", "1...5", "0..Inf"} {
		assert.Error(t, o.SetScale(text), text)
	}
	for _, err := range []error{o.SetColumns("buyer=1"), o.SetColumns("from"), o.SetZone(""), o.SetZone("Berlin"), o.SetDateOrder("ymd")} {
		assert.Error(t, err)
	}
}

func TestBrokenStream(t *testing.T) {
	broken := errors.New("connection reset")
	rows := strings.Repeat("a,b,4,1769947200\n", 1<<15) // more than the head, and than one row may have
	for _, text := range []string{header, rows, rows + "a,b,4,1769947200", rows + `"a`} {
		graph, _, err := Read(io.MultiReader(strings.NewReader(text), iotest.ErrReader(broken)), options(t), now)
		assert.Nil(t, graph)
		assert.ErrorIs(t, err, broken)
	}
}

func TestSummary(t *testing.T) {
	const text = "note,to,from,stars,date\n,a,b,2,1700000000\n,a,a,5,1769947200\n,a,c,4,1800000000\n,a,d,4,1769947200"
	_, summary, err := Read(strings.NewReader(text), options(t), now)
	require.NoError(t, err)
	for _, want := range []string{
		"4 in all, from 2 to 5, dated 2023-11-14 to 2027-01-15", `from="from", to="to", rating="stars", time="date"`,
		"ignored: 1.", "better than 3 ", "only as interactions: 1.", "after --at: 1.", "rates itself: 1.",
	} {
		assert.Contains(t, summary, want)
	}
	assert.NotContains(t, summary, "Warning")

	for _, twin := range []string{"ZOË", "Zoë.", "Zoe\u0308", "\uff3aoë"} {
		_, summary, err = Read(strings.NewReader("Zoë,"+twin+",4,1769947200"), options(t), now)
		require.NoError(t, err)
		assert.Contains(t, summary, "are two agents")
	}
}

func FuzzRead(f *testing.F) {
	f.Add(header + "a,b,4,1769947200\n\"c\",b,1,2026-02-01 12:00+01")
	f.Add("Title\rdate;to;from;stars\r1.2.2026 1:00 PM;a;b;5")
	o := options(f, "zone=UTC", "date-order=dmy")
	f.Fuzz(func(t *testing.T, text string) {
		graph, summary, err := Read(strings.NewReader(text), o, now)
		if err != nil {
			require.Nil(t, graph)
			require.NotContains(t, err.Error(), "\x1b")
			return
		}
		require.NotContains(t, summary, "\x1b")
		require.NotContains(t, printed(t, graph), "NaN")
	})
}
