package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry"
)

// A member is a key's holder at one registry.
type member struct {
	keyHolder
	url string
	// account is the zero value if the key has none there.
	account account
	// client sends no API key, so a stale one cannot stand in the way of what needs only a signature.
	client *registry.Client
	signer *did.Signer
}

// useRegistry lets --registry-url default to the one registry where the key has an account.
func (f *signerFlags) useRegistry(h keyHolder) error {
	switch {
	case f.sources.registryURL != "":
		return nil
	case f.sources.offline:
		return usagef("this needs a registry, and --offline forbids that")
	case len(h.accounts) == 0:
		return usagef("name a registry with --registry-url; after 'molt did register', %s remembers it", h.file)
	case len(h.accounts) > 1:
		return usagef("%s has accounts at %s: choose with --registry-url", h.path, h.registries())
	}
	f.sources.registryURL = h.accounts[0].RegistryURL
	return nil
}

func (h keyHolder) registries() string {
	var urls []string
	for _, a := range h.accounts {
		urls = append(urls, a.RegistryURL)
	}
	return strings.Join(urls, " and ")
}

// join is connect without the signer, for the verbs that a retired key may run again.
func (f *signerFlags) join(cmd *cobra.Command) (*member, error) {
	h, err := f.load(cmd)
	if err != nil {
		return nil, err
	}
	if err := f.useRegistry(h); err != nil {
		return nil, err
	}
	m := &member{keyHolder: h, url: strings.TrimRight(f.sources.registryURL, "/")}
	m.account = h.accountAt(m.url)
	m.client, err = f.sources.client(cmd)
	return m, err
}

// exclusively runs change while no other run changes the member's account file, or those of others.
// The lock spans the calls to the registry, since a second run could end the API key that the first is about to store.
func (m *member) exclusively(ctx context.Context, change func() error, others ...accountFile) error {
	return withAccountLocks(ctx, append(others, m.file), func() (err error) {
		if m.accounts, err = m.file.of(m.key.PublicKey()); err != nil {
			return err
		}
		m.account = m.accountAt(m.url)
		return change()
	})
}

// registryClient is for the verbs that sign nothing, where --key only stands in for --registry-url.
func (f *signerFlags) registryClient(cmd *cobra.Command) (*registry.Client, error) {
	if !cmd.Flags().Changed("key") {
		return f.sources.client(cmd)
	}
	m, err := f.join(cmd)
	if err != nil {
		return nil, err
	}
	return m.client, nil
}

// connect returns the signer for a verb that writes to a registry.
func (f *signerFlags) connect(cmd *cobra.Command) (*member, error) {
	m, err := f.join(cmd)
	if err != nil {
		return nil, err
	}
	m.signer, err = f.identify(cmd, m.keyHolder)
	return m, withRegistryHint(err)
}

// did returns the DID that the key is taken to have at this registry.
func (m *member) did() string {
	id, _, _ := strings.Cut(cmp.Or(m.issuer, m.account.DID, m.derivedDID()), "#")
	return id
}

// ownDocument returns the registry's document of the member's DID.
func (m *member) ownDocument(ctx context.Context) (*did.Document, error) {
	return did.Resolve(ctx, m.client, m.did())
}

// needAPIKey refuses a member without the API key of the DID that it acts as.
func (m *member) needAPIKey() error {
	id := m.did()
	switch {
	case m.account.APIKey != "" && m.account.DID == id:
		return nil
	case !strings.HasPrefix(id, "did:moltrust:"):
		return fmt.Errorf("this needs an account at the registry, which only a did:moltrust has, and not %s", id)
	case m.account.DID == "" && len(m.accounts) > 0:
		return fmt.Errorf("%s has an account at %s, and none at %s: check --registry-url, or %s", m.path, m.registries(), m.url, m.howToRegister())
	}
	return fmt.Errorf("%s holds no API key of %s for %s: name the right file with --account, or %s", m.file, id, m.url, m.howToRegister())
}

// authorized returns a client that sends the account's API key.
func (m *member) authorized() *registry.Client { return m.client.WithAPIKey(m.account.APIKey) }

func (m *member) howToRegister() string {
	return fmt.Sprintf("run 'molt did register --key %s --registry-url %s'", m.path, m.url)
}

// explain adds the next step to the failure of a request that the member made.
func (m *member) explain(err error) error {
	var refusal *registry.Error
	switch {
	case errors.As(err, &refusal) && refusal.Code == "unauthenticated":
		return fmt.Errorf("%w; the API key in %s does not work: %s", err, m.file, m.howToRegister())
	case errors.Is(err, did.ErrNotFound), errors.Is(err, moltrust.ErrUnresolvable) && refusal != nil:
		return fmt.Errorf("%w; if that DID is yours, %s, or give --issuer if the key came by a rotation", err, m.howToRegister())
	}
	return withRegistryHint(err)
}

// withRegistryHint is for the verbs that can be run again without doing their work twice.
func withRegistryHint(err error) error {
	if errors.Is(err, registry.ErrUnavailable) || errors.As(err, new(*net.OpError)) {
		return fmt.Errorf("%w; check that the registry is running, and run this again", err)
	}
	return err
}
