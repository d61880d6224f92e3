// Package simulation holds a test that runs real carriers, agents and clients
// against each other, on a fake clock and a network that loses messages.
//
// A seed fixes the cast, what each of them does and when, and which faults strike.
// Goroutines that wake at the same instant can still run in either order, so repeat
// a failing seed with -count:
//
//	go test ./e2e/simulation -seeds 100000
//	go test ./e2e/simulation -seeds 1 -first-seed 4711 -count 20
package simulation
