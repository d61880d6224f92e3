// Package stocka2a tests unmodified A2A clients and servers against each other,
// with a carrier and molt agent between them.
package stocka2a
