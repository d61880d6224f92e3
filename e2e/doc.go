// Package e2e holds the tests that cross modules, databases and processes, and
// the benchmarks that stand beside other libraries. It exports nothing.
package e2e
