package score

import (
	"cmp"
	"context"
	"slices"
)

// A ClusterKind says what makes a cluster suspicious.
type ClusterKind string

const (
	// Overlapping agents each have nearly the same endorsers as another of them.
	Overlapping ClusterKind = "overlapping"
	// Closed agents all reach each other through endorsements, and at least 80% of
	// their endorsers are among them, or 95% if they are more than 50.
	Closed ClusterKind = "closed"
)

// A Cluster is a group of agents that an operator should look at (§2.10.5). It is
// a hint and no proof: a team with one set of customers looks the same.
type Cluster struct {
	Kind ClusterKind `json:"kind"`
	// Members are DIDs, sorted.
	Members []string `json:"members"`
	// Strength is, for an overlapping cluster, the members' mean similarity to their
	// nearest peers. For a closed one it is the share of their endorsers, counted for
	// each member, who are members.
	Strength float64 `json:"strength"`
}

// Clusters searches the endorsements in force, rooted or not, for suspicious
// groups. It returns the closed ones and then the overlapping ones, each largest
// first. An agent is in at most one of each kind.
//
// A whole network is closed too, so a closed group is left out if it holds a
// trust anchor, or more than 50 agents and most of those who are endorsed. One member
// of a closed group has at least 3 endorsers inside it. A group that has traded
// endorsements with the main network is found by community detection, which can miss
// it or find only a part.
func (s *Scores) Clusters(ctx context.Context) ([]Cluster, error) {
	if s.Len() == 0 {
		return nil, nil
	}
	clusters, err := s.closedClusters(ctx)
	if err != nil {
		return nil, err
	}
	matches, err := s.matchesAmongAll(ctx)
	if err != nil {
		return nil, err
	}
	clusters = append(clusters, s.overlappingClusters(matches)...)
	slices.SortFunc(clusters, func(a, b Cluster) int {
		return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(len(b.Members), len(a.Members)),
			cmp.Compare(b.Strength, a.Strength), cmp.Compare(a.Members[0], b.Members[0]))
	})
	return clusters, nil
}

func (s *Scores) matchesAmongAll(ctx context.Context) ([]match, error) {
	if s.config.anchored {
		return newPeerIndex(&s.received, s.config.MinEndorsers, s.config.SybilFlagThreshold).all(ctx)
	}
	matches := make([]match, len(s.terms))
	for agent := range s.terms {
		matches[agent] = match{s.terms[agent].peer, s.terms[agent].similarity}
	}
	return matches, nil
}

// overlappingClusters joins each flagged agent with its nearest peer.
func (s *Scores) overlappingClusters(matches []match) []Cluster {
	parent := identity(len(matches))
	find := func(agent uint32) uint32 {
		for parent[agent] != agent {
			parent[agent] = parent[parent[agent]]
			agent = parent[agent]
		}
		return agent
	}
	for agent, m := range matches {
		if m.similarity > s.config.SybilFlagThreshold {
			parent[find(uint32(agent))] = find(m.peer)
		}
	}
	for agent := range parent {
		parent[agent] = find(uint32(agent))
	}
	var clusters []Cluster
	groups := membersOf(parent)
	for g := range groups.count() {
		if members := groups.row(g); len(members) > 1 {
			var sum float64
			for _, agent := range members {
				sum += matches[agent].similarity
			}
			clusters = append(clusters, Cluster{Overlapping, pick(s.dids, members), sum / float64(len(members))})
		}
	}
	return clusters
}

func identity(n int) []uint32 {
	list := make([]uint32, n)
	for i := range list {
		list[i] = uint32(i)
	}
	return list
}

// membersOf lists the agents of each group, given each agent's group or none.
func membersOf(group []uint32) rows[uint32] {
	return groupRows(len(group), func(yield func(uint32, uint32) bool) {
		for agent, g := range group {
			if g != none && !yield(g, uint32(agent)) {
				return
			}
		}
	})
}

// EndorsersOf returns the agents with an endorsement of did in force, rooted or not,
// sorted. It is the graph in which [Scores.Clusters] searches.
func (s *Scores) EndorsersOf(did string) []string {
	agent, ok := s.orEmpty().find(did)
	if !ok {
		return nil
	}
	return pick(s.dids, slices.Collect(issuers(s.received.row(agent))))
}
