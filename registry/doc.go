// Package registry is a MolTrust registry that mounts in any Go service, a client for
// it, and a gate that asks for a trust score. A registry resolves DIDs, keeps signed
// evidence, says what has been revoked and signs trust scores. "§" refers to the
// MolTrust specification v0.9, which calls this Layer B.
//
// To run a registry, begin with [New]: mount the [Registry] as an http.Handler,
// and call [Registry.Run] for its background work. It describes its routes at
// /openapi.json.
//
// To use one, begin with [NewClient]. A [Client] registers agents and submits
// their evidence. It is also the DID resolver, revocation source and score
// source that the verifiers of the moltrust and aae modules ask for.
// [RequireScore] turns it into middleware.
//
// [NewState] keeps an aae gate's budgets and counts in SQL, so that they survive a
// restart and hold across replicas.
//
// "Anchor" has two unrelated meanings. A chain anchor is a hash that is recorded on a
// blockchain, and every name with Anchor in this package means that. The packages
// ledger, stake and fee work with the blockchain. A trust anchor is an agent that
// scores start from. Name those with score.WithAnchors in [Config.ScoreOptions].
//
// # How fresh a score is
//
// An agent's own new evidence shows in its next score, on every replica. Its endorsers'
// scores, and the peers that the sybil term compares it with, are those of the last
// refresh of the whole graph. That runs at the start and in the background, and never
// within a request. In bounded scores a new endorsement brings its flow only with the
// next refresh, while a lost one takes it away at once.
//
// A fresh score reads the newest 100 proofs that the agent began and the newest 100 that
// it countersigned, which give the same score as all of them. For an agent with more,
// consistency and anomaly_flag are those of the last refresh. If custom parameters make
// 100 proofs earn less than the whole interaction bonus, the registry reads them all.
//
// A signed score is valid for an hour. It ends sooner, though not within a minute, if an
// endorsement is about to expire and either that takes the score away or the endorser has
// a score itself. The registry's own next answer follows every expiry. The registry
// caches 250,000 scores, of about 1 KB each.
//
// # Which evidence is accepted
//
// An endorsement's id is unique for its issuer, and a repeat is refused with 409. A new
// endorsement for the same issuer, subject and vertical revokes the last as superseded,
// and an older one is refused with 409. An endorsement whose signature expires first ends
// then. Only the operator may use the basis "operator", and agents with a bootstrap weight
// in their first 90 days. An endorsement that names another id's place in a status list is
// refused. If it publishes its status elsewhere, the registry asks there only once, when
// it is submitted.
//
// An interaction proof is accepted for 72 hours from its timestamp, unless one of its
// signatures has an "expires". Its id is unique for its two parties. A second proof with
// that id is refused with 409, unless it adds the responder's signature or has a worse
// outcome. Then it takes the first one's place.
//
// # What retention deletes
//
// Proofs, endorsements, imported scores, graph edges, verdicts and reports are deleted
// after [Config.Retention]. An envelope, and the revocation of a superseded endorsement,
// are deleted that long after they expire. DID documents, violations, issuers' revocations,
// Tier 0 credentials, flags, chain anchors and the envelopes that the first release stored
// are kept for good.
//
// # A key's share
//
// [Config.DailyShare] bounds what one key stores. An endorsement is charged to its issuer,
// and a proof to its initiator. An envelope or verdict is charged to its subject, and a
// warning or graph edge to its agent. Each counts 512 bytes more than its content, and the
// share comes back evenly over the day.
//
// The share for life pays for reserved ids, which are charged to their issuer, for the
// chains of sub-agents, charged to the parent, and for envelopes that end more than two
// years ahead, charged to their subject. An issuer that has used up its revocations of
// unreserved ids can still revoke an endorsement that it has submitted. That revocation
// is kept as long as that of a superseded endorsement.
//
// A call that carries the admin key costs an agent nothing, except for endorsements
// and proofs. What the reporter key writes has no share. So an agent that keeps touching
// new denied paths adds a Falco report for each, up to the rate limit on Falco's address.
//
// # How replicas write
//
// Nothing is acknowledged before it is on disk, and a signature is checked before any
// lock is taken. Endorsements, proofs, envelopes, verdicts, warnings, Falco reports and
// graph edges that arrive together share one commit. On PostgreSQL they lock only the
// agents whom they concern, so replicas write them side by side. Revocations, superseding
// included, are committed in order. All other writes, such as registrations, take turns
// under one lock. On PostgreSQL a write that moves a score waits a further 10 ms, which
// is how long a replica believes its cache.
//
// # Flags and the MoltGraph
//
// If a flag's source is the DID of an active agent, its outcome becomes a MoltGraph edge
// from the operator to that agent. The edge has the context "flagscore" and the flag's
// time. It is worth 1 if the flag was confirmed, 0.6 if partial and 0 for a false positive.
// An inconclusive outcome makes no edge. A query of the graph reads the newest 5,000 edges
// at each of its three steps.
package registry
