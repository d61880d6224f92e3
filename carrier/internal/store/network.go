package store

import (
	"context"
	"strings"

	"github.com/molt-go/molt/carrier/internal/agent"
)

// A NetworkStore is the part of a [Store] that says which numbers others can find here.
type NetworkStore interface {
	// Depart removes an agent without retiring its number, and PutAgent then refuses to
	// insert its id, with ErrRetired. If no agent has the id it returns ErrNotFound, but notes
	// the departure all the same. If the agent has another number it returns ErrConflict.
	Depart(ctx context.Context, d Departure) error
	// Departed returns the number's departure that has the latest Proof, or ErrNotFound.
	Departed(ctx context.Context, number string) (Departure, error)
	// ListDepartures returns up to limit departures whose ids sort after the given one.
	ListDepartures(ctx context.Context, after string, limit int) ([]Departure, error)

	// Changes returns up to limit of the numbers that have come or gone, and were not settled since.
	Changes(ctx context.Context, limit int) ([]Change, error)
	// Settle forgets changes. A number that has changed again stays.
	Settle(ctx context.Context, changes ...Change) error

	// Search returns a page of the listed agents that match, the newest first, and how many match.
	Search(ctx context.Context, q Query) (page []*agent.Agent, total int, err error)
}

// A Departure says that an agent has left with its number.
type Departure struct {
	ID, Number string
	// Proof is the agent's [agent.Profile.Proof].
	Proof int64
}

// A Change says that a number has come or gone. It is noted in the same commit, so
// whichever process made it, a directory hears of it in the end.
type Change struct {
	Number string
	mark   string // tells this change from a later one
}

// A Query selects listed agents. An empty Text or Nation selects all.
type Query struct {
	// Text is looked for, in any case, in the name, the description and the number.
	Text string
	// Nation is a valid code.
	Nation        string
	Limit, Offset int
}

// searchText is what a query's folded Text is looked for in. No folded text holds
// the byte between the fields, so no match spans two.
func searchText(a *agent.Agent) string {
	return fold(a.Name) + "\xff" + fold(a.Description) + "\xff" + fold(a.Number.String())
}

// fold is done here because the databases each have their own idea of case.
func fold(text string) string { return strings.ToLower(strings.ToUpper(text)) }
