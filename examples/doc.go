// Package examples is the parent of small programs to run and copy. Begin with
// "go run ./examples/quickstart".
package examples
