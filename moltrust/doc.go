// Package moltrust implements Layer A of the MolTrust specification v0.9.
package moltrust
