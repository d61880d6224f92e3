// Package score computes MolTrust trust scores, so that anyone who holds the evidence
// can check a registry's figure. The model is that of §4 of the specification.
//
// Begin with a [Graph]: [Read] one from JSON, or [Graph.Add] evidence made
// from verified artifacts. [Graph.Compute] scores every agent. The [Scores] that
// it returns also explain a score, list suspicious clusters and rescore one
// agent whose evidence has changed. [ComputeAgent] scores one agent with no
// graph at all.
//
// By the specification's formula, four new keys that endorse each other score 86.
// Unless every agent in the evidence was vetted, pass [WithAnchors], under which
// such a group gets no score, and [WithBoundedGain], under which it gains little by
// buying a few endorsements.
//
// "Anchor" in this package always means a trust anchor, an agent that you trust. For
// a chain anchor, which is a hash on a blockchain, see
// [github.com/molt-go/molt/moltrust/anchor].
//
// A registry publishes a result with [SignResponse], and whoever relies on it checks
// it with [VerifyResponse].
//
// The package opens no file or connection and starts no goroutine. The same
// evidence in any order gives the same result, bit for bit. Between kinds of
// processor the last bits can differ.
//
// # Which evidence counts
//
//   - Evidence dated after the moment scored is ignored, and so is evidence between an
//     agent and itself. An agent that only such evidence names is not listed.
//   - The newest endorsement for one issuer, subject and vertical replaces the others,
//     even once it has expired. So does an agent's newest bootstrap, and its newest
//     import from one system. In a tie the lower value counts.
//   - Interactions with the same id, initiator and responder count once, as do
//     violations with the same id and agent. Without an id, every line counts.
//   - A reversal has no date, so a reversed violation costs nothing at any moment.
//   - An endorsement with the basis "operator" does not wear down a bootstrap weight,
//     and adds no vertical to an agent that has had one.
//
// Times count to the microsecond. In a line of evidence they are RFC 3339, where a
// space may stand for the "T" and the zone is required. Identifiers have at most 2,048
// bytes, and verticals, systems and types at most 256. They are printable, have no
// space at either end, and are compared exactly. A line has at most 256 KiB. A member
// that is repeated, or belongs to another kind of evidence, is an error.
//
// # Rounds and signals
//
// Scores depend on each other, so everyone starts at 10 and is recomputed from the
// round before, until no score moves by 0.000001. Some graphs oscillate, and then the
// hundredth round stands. An endorser whose score is withheld counts as 10. The direct
// term is 0 if all endorsers score 0.
//
// Consistency is 1 − σ/100, where σ is the standard deviation of the agent's outcomes.
// Completed counts as 100, partial as 50, disputed as 10 and failed as 0. The anomaly
// flag is raised if in some 30 days, however long ago, consistency was more than 0.3
// below that of the 90 days before. Both periods need an interaction.
//
// The search for the most similar peer is exact, and near linear on ordinary graphs.
// It grows towards quadratic when very many agents each have a different handful out
// of the same few dozen endorsers. Cancelling the context stops it.
//
// # How bounded scores are computed
//
// [MethodBounded] is [MethodAnchored] with six changes.
//
//  1. One vote. Of an endorser's endorsements of one agent, only the one with the
//     highest decayed weight counts. In a tie it is that of the first vertical. A
//     vote's strength is its decayed weight times 10, and at most 1.
//  2. Flow. Each trust anchor is given 1. An agent holds that plus what the votes for
//     it bring, whether their issuers are rooted or not. A vote brings its strength
//     times its issuer's share. The share is 0.85 of what the issuer holds, divided by
//     the strength of all its votes, or by 5 if that is more. Shares start at 0 and are
//     recomputed 50 times. This is a personalised PageRank.
//  3. The unit. Flow is counted in typical shares. The typical share is the least one
//     such that more than half of all trust travels on shares up to it. New keys cannot
//     move it by their number, and it suits a network of any size. It is at least 1/k²,
//     or 0.17 if that is less, where the trust anchors give some weight to k agents.
//     To be rooted or scored, an agent needs a flow of 1.5 as well as 3 rooted endorsers.
//  4. The ceiling. Backing adds up the strength of the rooted endorsers' votes. Each is
//     multiplied by its endorser's flow over 20, at most 1, or by 1 for a trust anchor.
//     The ceiling is 8 × log₂(1 + 3 × backing), and at most 100.
//  5. A say by trust. In the means of the direct and propagated terms, each vote counts
//     by the backing that it adds.
//  6. Conduct. Take the n interactions that both parties signed among an agent's
//     newest 100. Count a failed one as 1 bad, a disputed one as 0.9 and a partial one
//     as 0.5. Conduct is 1 − 2 × bad / (n + 5), and at least 0.
//
// The score is then
//
//	limit(x) = min(x, ceiling) × conduct
//	score    = max(0, max(min(100, limit(max(0, formula)) + bootstrap), limit(imported)) − violations)
//
// Suppose that a flow of F enters a group that has no trust anchor. The group then holds
// at most F / 0.15, whatever its size and shape. So at most 4.5 F of its members have a
// score by endorsement, and they back one another by at most F / 3. That is also the
// most say that the group has in anyone else's score. A group that holds most of the
// network's trust can lower the unit, down to 1/k².
//
// # Signed responses
//
// Beyond the members of §5.2, a response holds sybil_flag and the imported and violation
// terms. With trust anchors it holds rooted, and for a bounded score also anchor_flow,
// backing and conduct. If it names a requester, it holds that agent's graph_bonus.
package score
