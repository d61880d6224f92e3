package score

import (
	"cmp"
	"context"
	"slices"
)

const (
	// The share of a closed group's endorsers who are members. Large honest
	// communities reach 0.85 in real data, so more is asked of large groups.
	smallGroupShare, largeGroupShare = 0.8, 0.95

	smallGroup  = 50
	mergeLevels = 3
	mergeSweeps = 4
)

// closedSearch looks for groups that are endorsed almost only from within.
//
// A ring that no outsider endorses, or that endorses no outsider, is a strongly
// connected component, so those are tried first. One endorsement each way hides it
// in the network's giant component. What is left is therefore split into
// communities, by Louvain's method on received endorsements only (anyone can give
// them), and the components of each community are tried in turn.
type closedSearch struct {
	*Scores
	from     rows[uint32] // each agent's distinct endorsers
	endorsed int          // agents who have any
	found    []Cluster
}

func (s *Scores) closedClusters(ctx context.Context) ([]Cluster, error) {
	c := &closedSearch{Scores: s, from: newRows[uint32](len(s.dids), len(s.received.items))}
	for agent := range s.received.count() {
		c.from.items = slices.AppendSeq(c.from.items, issuers(s.received.row(agent)))
		c.from.endRow()
		c.endorsed += min(1, len(c.from.row(agent)))
	}
	// group is each agent's community, or none once it is reported or on no cycle.
	group := make([]uint32, len(s.dids))
	c.report(group, true)
	for agent := range group {
		if group[agent] != none {
			group[agent] = uint32(agent)
		}
	}
	for range mergeLevels {
		if err := c.merge(ctx, group); err != nil {
			return nil, err
		}
		c.report(group, false)
	}
	return c.found, nil
}

// report takes the closed components out of their groups, and if dropLone is set
// also the agents who are a component by themselves.
func (c *closedSearch) report(group []uint32, dropLone bool) {
	component := c.components(group)
	all := membersOf(component)
	for id := range all.count() {
		members := all.row(id)
		if len(members) == 1 && dropLone {
			group[members[0]] = none
		}
		if len(members) < 2 || len(members) > max(smallGroup, c.endorsed/2) {
			continue
		}
		if share, ok := c.closed(members, component); ok {
			c.found = append(c.found, Cluster{Closed, pick(c.dids, members), share})
			for _, agent := range members {
				group[agent] = none
			}
		}
	}
}

// closed also demands that the group can give a member a score by itself, which
// leaves out the many pairs who merely endorse each other.
func (c *closedSearch) closed(members, component []uint32) (share float64, ok bool) {
	var inside, total, most int
	for _, agent := range members {
		if c.config.isAnchor(c.dids[agent]) {
			return 0, false
		}
		n := 0
		for _, issuer := range c.from.row(agent) {
			n += int(bit(component[issuer] == component[agent]))
		}
		inside, total, most = inside+n, total+len(c.from.row(agent)), max(most, n)
	}
	share = float64(inside) / float64(total)
	least := smallGroupShare
	if len(members) > smallGroup {
		least = largeGroupShare
	}
	return share, share >= least && most >= c.config.MinEndorsers
}

// components names, by one of its agents, each agent's strongly connected component
// within its group. It is Tarjan's algorithm with an explicit stack.
func (c *closedSearch) components(group []uint32) []uint32 {
	type frame struct{ agent, next, low uint32 }
	component := slices.Repeat([]uint32{none}, len(group))
	index := make([]uint32, len(group)) // from 1 in the order of visits
	var path []frame
	var open []uint32
	var visits uint32
	visit := func(agent uint32) {
		visits++
		index[agent] = visits
		path, open = append(path, frame{agent, 0, visits}), append(open, agent)
	}
	for start, g := range group {
		if g != none && index[start] == 0 {
			visit(uint32(start))
		}
		for len(path) > 0 {
			f := &path[len(path)-1]
			if endorsers := c.from.row(f.agent); int(f.next) < len(endorsers) {
				issuer := endorsers[f.next]
				f.next++
				if group[issuer] == g && index[issuer] == 0 {
					visit(issuer)
				} else if group[issuer] == g && component[issuer] == none {
					f.low = min(f.low, index[issuer])
				}
				continue
			}
			path = path[:len(path)-1]
			if f.low < index[f.agent] {
				path[len(path)-1].low = min(path[len(path)-1].low, f.low)
				continue
			}
			for component[f.agent] == none {
				component[open[len(open)-1]], open = f.agent, open[:len(open)-1]
			}
		}
	}
	return component
}

// merge moves each present group, as a unit, to the community from which it gets
// the most endorsements beyond what that community's size would explain.
func (c *closedSearch) merge(ctx context.Context, group []uint32) error {
	units := membersOf(group)
	given, received := make([]float64, len(group)), make([]float64, len(group))
	for agent, unit := range group {
		for _, issuer := range c.from.row(uint32(agent)) {
			if group[issuer] != none {
				given[group[issuer]]++
			}
		}
		if unit != none {
			received[unit] += float64(len(c.from.row(uint32(agent))))
		}
	}
	// The most endorsed go first, so that the core has formed before a ring chooses.
	order := slices.DeleteFunc(identity(len(group)), func(unit uint32) bool { return received[unit] == 0 })
	slices.SortFunc(order, func(a, b uint32) int { return cmp.Or(cmp.Compare(received[b], received[a]), cmp.Compare(a, b)) })

	volume, total := slices.Clone(given), float64(len(c.from.items))
	links := make([]uint32, len(group))
	var sources []uint32
	for range mergeSweeps {
		if err := ctx.Err(); err != nil {
			return err
		}
		for _, unit := range order {
			members := units.row(unit)
			home := group[members[0]]
			volume[home] -= given[unit]
			for _, agent := range members {
				group[agent] = none
			}
			sources = append(sources[:0], home)
			for _, agent := range members {
				for _, issuer := range c.from.row(agent) {
					if g := group[issuer]; g != none {
						if links[g]++; links[g] == 1 && g != home {
							sources = append(sources, g)
						}
					}
				}
			}
			best, most := home, 0.0
			for _, g := range sources {
				if gain := float64(links[g]) - received[unit]*volume[g]/total; g == home || gain > most {
					best, most = g, gain
				}
				links[g] = 0
			}
			volume[best] += given[unit]
			for _, agent := range members {
				group[agent] = best
			}
		}
	}
	return nil
}
