package carrier

import "github.com/molt-go/molt/carrier/internal/store"

// StoreOf lets a test put a store of its own behind a carrier.
func StoreOf(impl store.Store) *Store { return &Store{impl} }
