package carrier

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/molt-go/molt/carrier/internal/address"
	"github.com/molt-go/molt/carrier/internal/registrar"
	"github.com/molt-go/molt/internal/netguard"
)

var errNoRegistry = errors.New("registering needs a directory that is the URL of a number registry")

// Register tells the Directory, which must be an [HTTPDirectory], this carrier's call
// base and key and all of its numbers, and takes back the numbers that have ended or
// left. It does so once. [Config.KeepRegistered] has [Carrier.Run] do it for good.
//
// With KeepRegistered, each change to an agent is noted in the same commit as the change
// itself. It therefore goes out within seconds whichever process made it, and waits
// through outages and restarts. All numbers are sent again at each start, once a day, and
// within ten minutes if the directory has lost the carrier's entry.
//
// A directory takes a new key only from the old one, so call Register between
// [Config.RotateKey] and [Config.WithdrawKey].
func (c *Carrier) Register(ctx context.Context) error {
	switch {
	case !c.usable():
		return errNotMade
	case c.registrar == nil:
		return fmt.Errorf("%w configuration: %w", ErrMalformed, errNoRegistry)
	}
	if err := c.registrar.Register(ctx); err != nil {
		return fmt.Errorf("carrier: registering in the directory: %w", err)
	}
	return nil
}

// setRegistrar leaves the carrier without one if its directory takes no writes.
func (c *Carrier) setRegistrar() error {
	d, ok := c.cfg.Directory.(HTTPDirectory)
	if pointer, _ := c.cfg.Directory.(*HTTPDirectory); pointer != nil {
		d, ok = *pointer, true
	}
	base, err := address.Base(d.URL)
	if !ok || err != nil {
		if c.cfg.KeepRegistered {
			return errNoRegistry
		}
		return nil
	}
	// A write's signature covers neither its address nor its body, so it goes nowhere else.
	client := *cmp.Or(d.HTTPClient, http.DefaultClient)
	client.CheckRedirect = netguard.NoRedirects
	c.registrar = registrar.New(registrar.Config{
		URL:      base,
		Client:   &client,
		Store:    c.router.Store,
		Identity: c.identity.Load,
		Clock:    c.cfg.Clock,
		Logger:   c.cfg.Logger,
	})
	return nil
}
