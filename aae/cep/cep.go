// Package cep computes the five conditions under which the Combined Enforcement
// Protocol would switch enforcement on (§17.2). Begin with [Check].
//
// The specification has designed the protocol and not activated it. This package
// is the recomputation that anyone may run, and nothing else in the SDK waits on it.
package cep

import (
	"cmp"
	"fmt"
	"math/big"
	"time"

	"github.com/molt-go/molt/moltrust"
)

// Params are the thresholds of §17.2.3. All must be above zero.
type Params struct {
	Timelock          time.Duration // T
	MinParties        int           // N
	MinClusters       int           // K
	MaxActorPercent   int           // X
	MaxClusterPercent int           // Y
}

const timelock = 31 * 24 * time.Hour

// Testnet returns the parameters that demonstrate the mechanism.
func Testnet() Params { return Params{timelock, 11, 3, 10, 34} }

// Mainnet returns the production target.
func Mainnet() Params { return Params{timelock, 101, 4, 10, 33} }

// A Party is a relying party.
type Party struct {
	// ID is unique, and may be a keyed commitment.
	ID string
	// Actor is who controls the party. Empty means the party itself.
	Actor   string
	Cluster string
	Weight  uint64
	// Qualified says that the party passed the Sybil check. Others do not count.
	Qualified bool
}

// A Result says which conditions hold. The zero value is not met.
type Result struct {
	// Elapsed is true once the timelock has passed.
	Elapsed bool
	// Parties and Clusters are true when there are enough of each.
	Parties, Clusters bool
	// ActorCap is true when no actor holds more than its share of the weight.
	ActorCap bool
	// ClusterCap is true when no cluster holds more than its share of either the
	// weight or the parties. §17.2 does not say which of the two it means.
	ClusterCap bool
}

// Met reports whether all five conditions hold at once.
func (r Result) Met() bool { return r.Elapsed && r.Parties && r.Clusters && r.ActorCap && r.ClusterCap }

// Check computes the conditions at now for a ramp that began at start. It uses
// exact arithmetic, so everyone gets the same answer from the same data.
func Check(p Params, parties []Party, start, now time.Time) (Result, error) {
	if p.Timelock <= 0 || min(p.MinParties, p.MinClusters, p.MaxActorPercent, p.MaxClusterPercent) <= 0 {
		return Result{}, fmt.Errorf("cep: %w: every parameter must be above zero", moltrust.ErrMalformed)
	}
	if start.IsZero() {
		return Result{}, fmt.Errorf("cep: %w: the ramp has no start", moltrust.ErrMalformed)
	}
	actors, clusters, heads := shares{}, shares{}, shares{}
	seen, qualified := make(map[string]bool, len(parties)), 0
	for i, party := range parties {
		if party.ID == "" || seen[party.ID] {
			return Result{}, fmt.Errorf("cep: %w: party %d has no id, or that of an earlier one", moltrust.ErrMalformed, i)
		}
		seen[party.ID] = true
		if !party.Qualified {
			continue
		}
		if party.Cluster == "" {
			return Result{}, fmt.Errorf("cep: %w: party %d has no cluster", moltrust.ErrMalformed, i)
		}
		qualified++
		actors.add(cmp.Or(party.Actor, party.ID), party.Weight)
		clusters.add(party.Cluster, party.Weight)
		heads.add(party.Cluster, 1)
	}
	return Result{
		Elapsed:    now.Sub(start) >= p.Timelock,
		Parties:    qualified >= p.MinParties,
		Clusters:   len(clusters) >= p.MinClusters,
		ActorCap:   actors.within(p.MaxActorPercent),
		ClusterCap: clusters.within(p.MaxClusterPercent) && heads.within(p.MaxClusterPercent),
	}, nil
}

type shares map[string]*big.Int

func (s shares) add(name string, weight uint64) {
	if s[name] == nil {
		s[name] = new(big.Int)
	}
	s[name].Add(s[name], new(big.Int).SetUint64(weight))
}

// within reports whether there is any weight, and no share of it above percent.
func (s shares) within(percent int) bool {
	total, largest := new(big.Int), new(big.Int)
	for _, share := range s {
		total.Add(total, share)
		if share.Cmp(largest) > 0 {
			largest = share
		}
	}
	return total.Sign() > 0 && new(big.Rat).SetFrac(largest, total).Cmp(big.NewRat(int64(percent), 100)) <= 0
}
