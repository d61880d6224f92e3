package score

// root finds the rooted agents: the anchors, and whoever has enough rooted endorsers
// and, in bounded scores, enough flow.
func (n *network) root(c *config, standings []standing) []bool {
	endorsed := groupRows(len(n.dids), func(yield func(uint32, uint32) bool) {
		for agent := range n.received.count() {
			for issuer := range issuers(n.received.row(agent)) {
				if !yield(issuer, agent) {
					return
				}
			}
		}
	})
	rooted := make([]bool, len(n.dids))
	var queue []uint32
	for agent := range n.received.count() {
		if standings[agent].anchor {
			rooted[agent] = true
			queue = append(queue, agent)
		}
	}
	backers := make([]int32, len(n.dids))
	for i := 0; i < len(queue); i++ {
		for _, agent := range endorsed.row(queue[i]) {
			backers[agent]++
			if !rooted[agent] && c.qualifies(int(backers[agent]), standings[agent].flow) {
				rooted[agent] = true
				queue = append(queue, agent)
			}
		}
	}
	return rooted
}

// qualifies reports whether an agent has enough counting endorsers, and under bounded
// scores enough flow, to have a score by endorsement.
func (c *config) qualifies(endorsers int, flow float64) bool {
	return endorsers >= c.MinEndorsers && (!c.bounded || flow >= MinFlow)
}

// receivedFrom returns the edges whose issuers are rooted.
func (n *network) receivedFrom(rooted []bool) rows[edge] {
	out := newRows[edge](len(n.dids), len(n.received.items))
	for agent := range n.received.count() {
		for _, e := range n.received.row(agent) {
			if rooted[e.issuer] {
				out.items = append(out.items, e)
			}
		}
		out.endRow()
	}
	return out
}
