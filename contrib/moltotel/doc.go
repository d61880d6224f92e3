// Package moltotel gives a carrier, an agent, a gate and a registry OpenTelemetry
// metrics and traces. Make one [Telemetry] from your providers, and pass each part through it.
//
// One trace leads from a caller through the carrier to the agent's handler. The
// carrier stores it with the turn, so it outlasts retries, restarts and the inbox.
// No HTTP client is replaced, so the guard against private addresses stays in force.
//
// No metric is labelled with a number, a DID or anything else that a caller can
// make up. Spans carry task ids, and never content. A caller chooses its trace's id
// and whether it is sampled, so a public server needs a sampler that does not
// follow a remote parent blindly.
package moltotel
