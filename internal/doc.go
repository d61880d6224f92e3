// Package internal is the root of the module that holds the checks both
// protocol families need, so that each exists once. Only this repository can
// import it.
//
// A user's build may pair a newer version of this module with an older sibling,
// so its exported names are held to the same compatibility check as the public
// ones: add to them, and never change or remove one.
package internal
