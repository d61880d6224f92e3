package report

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"strconv"

	"github.com/molt-go/molt/moltrust/score"
)

// The canvas is that of the viewBox in the page.
const (
	width, height  = 340.0, 240.0
	nodeRadius     = 11.0
	drawnMembers   = 12
	drawnEndorsers = 8
)

// A drawing is a cluster laid out as a graph. Members are numbered, and their other
// endorsers lettered.
type drawing struct {
	cluster
	Nodes, Endorsers           []node
	Arrows                     []arrow
	MoreMembers, MoreEndorsers int
}

type point struct{ X, Y float64 }

type node struct {
	score.Result
	point
	Label string
}

// An arrow is an endorsement, or one each way.
type arrow struct {
	From, To       point
	Mutual, Inside bool
}

func draw(scores *score.Scores, c cluster) drawing {
	members, endorsersOf := connectedMembers(scores, c)
	d := drawing{cluster: c, MoreMembers: len(c.Members) - len(members)}
	ring := c.Kind == score.Closed

	// In a ring the members' endorsements of each other are drawn between them. In
	// two rows every endorser stands in the upper one.
	reach := map[string]int{}
	for _, did := range members {
		for _, issuer := range endorsersOf[did] {
			if !ring || !isMember(c, issuer) {
				reach[issuer]++
			}
		}
	}
	endorsers := slices.SortedFunc(maps.Keys(reach), func(a, b string) int {
		return cmp.Or(cmp.Compare(reach[b], reach[a]), cmp.Compare(a, b))
	})
	shown := someOf(endorsers, drawnEndorsers)
	d.MoreEndorsers = shown.More

	for i, did := range members {
		at := inRow(i, len(members), height-36)
		if ring {
			at = onRing(i, len(members))
		}
		result, _ := scores.Lookup(did)
		d.Nodes = append(d.Nodes, node{result, at, strconv.Itoa(i + 1)})
	}
	for i, did := range shown.Names {
		at := inRow(i, len(shown.Names), 36)
		if ring {
			at = besideRing(i, len(shown.Names))
		}
		result, _ := scores.Lookup(did)
		d.Endorsers = append(d.Endorsers, node{result, at, string(rune('a' + i))})
	}
	d.connect(endorsersOf, ring)
	return d
}

// connectedMembers picks the members to draw. It follows endorsements from the first,
// so that a part of a large ring still shows some.
func connectedMembers(scores *score.Scores, c cluster) (members []string, endorsersOf map[string][]string) {
	endorsersOf = map[string][]string{}
	for queue, rest := []string(nil), c.Members; len(members) < min(drawnMembers, len(c.Members)); queue = queue[1:] {
		if len(queue) == 0 {
			queue, rest = []string{rest[0]}, rest[1:]
		}
		if did := queue[0]; isMember(c, did) && endorsersOf[did] == nil {
			members, endorsersOf[did] = append(members, did), scores.EndorsersOf(did)
			queue = append(queue, endorsersOf[did]...)
		}
	}
	slices.Sort(members)
	return members, endorsersOf
}

func (d *drawing) connect(endorsersOf map[string][]string, ring bool) {
	endorses := func(from, to node) bool {
		_, ok := slices.BinarySearch(endorsersOf[to.DID], from.DID)
		return ok
	}
	for i, to := range d.Nodes {
		for _, from := range d.Endorsers {
			if endorses(from, to) {
				d.Arrows = append(d.Arrows, newArrow(from.point, to.point, false, false))
			}
		}
		for j, from := range d.Nodes {
			if mutual := endorses(to, from); ring && endorses(from, to) && (!mutual || i < j) {
				d.Arrows = append(d.Arrows, newArrow(from.point, to.point, mutual, true))
			}
		}
	}
}

// newArrow runs between the rims of two nodes.
func newArrow(from, to point, mutual, inside bool) arrow {
	dx, dy := to.X-from.X, to.Y-from.Y
	k := (nodeRadius + 3) / math.Hypot(dx, dy)
	return arrow{point{from.X + k*dx, from.Y + k*dy}, point{to.X - k*dx, to.Y - k*dy}, mutual, inside}
}

func inRow(i, n int, y float64) point {
	step := min(64, (width-16)/float64(n))
	return point{width/2 + step*(float64(i)-float64(n-1)/2), y}
}

func onRing(i, n int) point {
	sin, cos := math.Sincos(2 * math.Pi * (float64(i) + 0.5) / float64(n))
	return point{width/2 + 96*sin, height/2 - 96*cos}
}

// besideRing places outsiders by turns in a column to the left and one to the right.
func besideRing(i, n int) point {
	side := i % 2
	rows := (n + 1 - side) / 2
	return point{20 + float64(side)*(width-40), height * float64(i/2+1) / float64(rows+1)}
}
