// Package registry is a MolTrust registry (Layer B) that mounts in any Go
// service, a client for it, and a gate that asks for a trust score.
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
// For anchors, stakes and fees on a chain, see the packages ledger, stake and fee.
//
// [NewState] keeps an aae gate's counts in SQL, for a gate with several replicas.
package registry
