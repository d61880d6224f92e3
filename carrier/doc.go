// Package carrier is a MoltProtocol carrier that any Go service can embed.
//
// Begin with [New]. The [Carrier] is an [net/http.Handler] that mounts under any
// prefix; start [Carrier.Run] beside it, and give each agent a MoltSIM from
// [Carrier.Enroll]. Use [NewSQLStore] unless tasks may be lost with the process.
//
// A task is acknowledged only once it is stored. Its agent gets it once, or again
// under the same delivery id if a crash or a broken connection leaves a doubt.
// Several carriers with the same Config and one PostgreSQL act as one.
//
// The handler serves MoltProtocol's dial routes, A2A 0.3, Agent Cards, the three
// well-known documents and number lookup. It has no sign-up or owner routes: who
// may enrol or change an agent is for the host to decide.
package carrier
