// Package moltotel records OpenTelemetry metrics and traces for an agent, a
// carrier, a gate and a registry. Call [New] with your providers, and then:
//
//   - For an agent, wrap its handler with [Telemetry.Handler]. Give its client
//     [Telemetry.ClientOption], and its webhook [Telemetry.CountRefusal].
//   - For a carrier, call [Telemetry.ConfigureCarrier] before you make it, and serve
//     what [Telemetry.Carrier] returns.
//   - For a registry, serve what [Telemetry.Registry] returns.
//   - For a gate, call [Telemetry.Gate] in place of aae.NewGate.
//
// No other library of the SDK depends on OpenTelemetry. No metric is labelled with
// a number, a DID or other text that a caller can make up. Spans hold task ids and
// outcomes, and never a task's content or the text of an error.
//
// # How a trace travels
//
// The caller sends a W3C traceparent header. The carrier stores the traceparent of
// its own span with the caller's message. It sends that as the same header with
// every delivery attempt, and as the member "traceparent" of an inbox entry or a
// claim. So each attempt and each run of the handler is a child of the carrier's
// span, after any retry or restart and on any replica. Relays between carriers and
// direct connections pass the header on too. Tracestate and baggage are not passed on.
//
// This package replaces no HTTP client, so the guard against private addresses
// stays in force.
//
// No signature covers the header. A caller chooses its trace's id and whether it is
// sampled, so a public server needs a sampler that limits remote parents.
package moltotel
