package aae

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// A schedule lists the spans of an envelope's life that fall within its days
// and hours, in order and never adjacent. A life is at most a week, so working
// them out once takes the zone out of every decision, and makes comparing two
// envelopes exact across zones and changes of offset.
type schedule []span

// A span holds the Unix seconds from its start up to, not including, its end.
type span struct{ start, end int64 }

// lifeSpan returns the seconds that the time from start up to end touches.
func lifeSpan(start, end time.Time) span { return span{start.Unix(), end.Add(time.Second - 1).Unix()} }

func newSchedule(d *Duration, zone *time.Location, start, end time.Time) schedule {
	var s schedule
	life := lifeSpan(start, end)
	for at := life.start; at < life.end; {
		local := time.Unix(at, 0).In(zone)
		next := min(life.end, at+3600-int64(local.Minute()*60+local.Second()))
		if _, change := local.ZoneBounds(); change.After(local) {
			next = min(next, change.Unix())
		}
		switch {
		case !d.allows(local):
		case len(s) > 0 && s[len(s)-1].end == at:
			s[len(s)-1].end = next
		default:
			s = append(s, span{at, next})
		}
		at = next
	}
	return s
}

func (d *Duration) allows(local time.Time) bool {
	weekday := (int(local.Weekday())+6)%7 + 1
	if d.AllowedDays != nil && !slices.Contains(d.AllowedDays, weekday) {
		return false
	}
	switch h, hour := d.AllowedHours, local.Hour(); {
	case h == nil:
		return true
	case h.Start > h.End:
		return hour >= h.Start || hour < h.End
	default:
		return hour >= h.Start && hour < h.End
	}
}

// window describes the days and hours for people.
func (d *Duration) window() string {
	var parts []string
	if d.AllowedDays != nil {
		parts = append(parts, fmt.Sprint("days ", d.AllowedDays))
	}
	if h := d.AllowedHours; h != nil {
		parts = append(parts, fmt.Sprintf("%02d:00 to %02d:00", h.Start, h.End))
	}
	return strings.Join(append(parts, d.Timezone), ", ")
}

// until returns the end of the span that holds at, or at if none does.
func (s schedule) until(at int64) int64 {
	for _, open := range s {
		if open.start <= at && at < open.end {
			return open.end
		}
	}
	return at
}

// escape returns the first second within life that s holds and outer does not.
func (s schedule) escape(outer schedule, life span) (time.Time, bool) {
	for _, open := range s {
		if at := outer.until(max(open.start, life.start)); at < min(open.end, life.end) {
			return time.Unix(at, 0).UTC(), true
		}
	}
	return time.Time{}, false
}
