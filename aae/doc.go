// Package aae decides what an agent may do.
package aae
