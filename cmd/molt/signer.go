package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/edkey/keyfile"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltrust/did"
)

// signerFlags say who signs. A key file alone does not tell that once its DID has had another key.
type signerFlags struct {
	sources              *resolverFlags
	key, issuer, account string
}

func addSignerFlags(cmd *cobra.Command, sources *resolverFlags) *signerFlags {
	f := addOptionalSignerFlags(cmd, sources)
	required(cmd, "key")
	return f
}

func addOptionalSignerFlags(cmd *cobra.Command, sources *resolverFlags) *signerFlags {
	f := &signerFlags{sources: sources}
	flags := cmd.Flags()
	flags.StringVar(&f.key, "key", "", "the `FILE` with your private key")
	flags.StringVar(&f.issuer, "issuer", "", "your `DID`, DID#key or DID document (default: the DID that the key is registered as, or else its did:moltrust)")
	flags.StringVar(&f.account, "account", "", "the account `FILE` of 'molt did register' (default: the key file's name with "+accountSuffix+")")
	return f
}

// accountFile returns the file that goes with a key file.
func (f *signerFlags) accountFile(keyPath string) accountFile {
	return accountFile(cmp.Or(f.account, keyfile.Path(keyPath)+accountSuffix))
}

// A keyHolder is a private key, with what the flags and its account file say about it.
type keyHolder struct {
	path string
	key  moltprotocol.PrivateKey
	file accountFile
	// accounts are the key's, at every registry.
	accounts []account
	// issuer is the DID or DID#key of --issuer, and document is set if that named a document.
	issuer   string
	document *did.Document
}

func (f *signerFlags) load(cmd *cobra.Command) (h keyHolder, err error) {
	if err := refuseEmptyFlags(cmd, "key", "issuer", "account", "registry-url"); err != nil {
		return h, err
	}
	h.path, h.file = f.key, f.accountFile(f.key)
	if h.key, err = moltprotocol.LoadPrivateKey(f.key); err != nil {
		return h, err
	}
	if h.accounts, err = h.file.of(h.key.PublicKey()); err != nil {
		return h, err
	}
	h.issuer = f.issuer
	if f.issuer != "" && !strings.HasPrefix(f.issuer, "did:") {
		if h.issuer, h.document, err = readDID(cmd, f.issuer); err != nil {
			return h, usagef("--issuer: %w", err)
		}
	}
	return h, nil
}

// derivedDID returns the DID under which the key would register.
func (h keyHolder) derivedDID() string {
	id, _ := did.Derive(h.key.PublicKey().Ed25519()) // The key was checked when it was loaded.
	return id
}

// mayBeSuccessor reports whether a DID may have had another key before this one.
func (h keyHolder) mayBeSuccessor(id string) bool {
	return id != h.derivedDID() && !strings.HasPrefix(id, "did:key:")
}

// accountAt returns the key's account at a registry, or the zero value.
func (h keyHolder) accountAt(url string) account {
	for _, a := range h.accounts {
		if a.RegistryURL == strings.TrimRight(url, "/") {
			return a
		}
	}
	return account{}
}

// candidates returns the accounts that the user may mean, given a registry's URL or none.
func (h keyHolder) candidates(url string) []account {
	accounts := slices.Clone(h.accounts)
	if here := h.accountAt(url); here.DID != "" {
		accounts = []account{here}
	}
	return slices.DeleteFunc(accounts, func(a account) bool { return h.issuer != "" && h.issuer != a.DID })
}

// signer returns the signer for a verb that needs no registry. It makes no request without --registry-url.
func (f *signerFlags) signer(cmd *cobra.Command) (*did.Signer, error) {
	h, err := f.load(cmd)
	if err != nil {
		return nil, err
	}
	return f.identify(cmd, h)
}

// identify finds the key's id: in --issuer, in its DID's document, or in its account.
func (f *signerFlags) identify(cmd *cobra.Command, h keyHolder) (*did.Signer, error) {
	accounts, id := h.candidates(f.sources.registryURL), h.issuer
	var known account
	if len(accounts) > 0 {
		known = accounts[0]
		id = known.DID
	}
	if slices.ContainsFunc(accounts, func(a account) bool { return a.DID != known.DID }) {
		return nil, usagef("%s is the key of several DIDs: choose with --issuer or --registry-url", h.path)
	}
	first, err := did.NewSigner(h.key, id)
	if err != nil {
		return nil, usagef("--issuer: %w", err)
	}
	if strings.Contains(id, "#") {
		return first, nil
	}
	document, err := f.currentDocument(cmd, h, first.DID())
	switch {
	case err != nil:
		return nil, err
	case document != nil:
		return h.signerIn(document)
	case known.Retired:
		return nil, fmt.Errorf("%s no longer signs for %s: the key has been replaced, or the DID deactivated", h.path, id)
	case known.unfinished() && known.DID != h.derivedDID():
		return nil, fmt.Errorf("the rotation to %s is unfinished: run 'molt did rotate' again", h.path)
	case known.KeyID != "":
		return did.NewSigner(h.key, known.KeyID)
	}
	return first, nil
}

// currentDocument returns the document of the signer's own DID, or nil if the flags lead to none.
func (f *signerFlags) currentDocument(cmd *cobra.Command, h keyHolder, id string) (*did.Document, error) {
	files, err := f.sources.files(cmd)
	if err != nil {
		return nil, err
	}
	// The registry is asked first, since a file may date from before a rotation.
	resolvers := []did.Resolver{did.NewStatic(h.document), files}
	if f.sources.registryURL != "" {
		client, err := f.sources.client(cmd)
		if err != nil {
			return nil, err
		}
		resolvers = slices.Insert(resolvers, 0, did.Resolver(client))
	}
	document, err := did.Resolve(cmd.Context(), did.Multi(resolvers...), id)
	if errors.Is(err, did.ErrNotFound) {
		return nil, nil
	}
	return document, err
}

// keyID returns the id that a key has or had in a document, or "".
func keyID(document *did.Document, key moltprotocol.PublicKey) string {
	var id string
	for _, k := range document.Keys {
		if !k.Public.Equal(key.Ed25519()) {
			continue
		}
		// A document may list one key under several ids, for different purposes.
		if _, err := document.Key(k.ID, did.Assertion); err == nil {
			return k.ID
		}
		id = k.ID
	}
	return id
}

// signerIn refuses a key whose signatures the document would not verify.
func (h keyHolder) signerIn(document *did.Document) (*did.Signer, error) {
	id := keyID(document, h.key.PublicKey())
	switch {
	case document.Deactivated:
		return nil, fmt.Errorf("%s is deactivated, which is final: make a new key with 'molt key new'", document.ID)
	case id == "":
		return nil, fmt.Errorf("%s is not a key of %s", h.path, document.ID)
	}
	if _, err := document.Key(id, did.Assertion); err != nil {
		return nil, fmt.Errorf("%s no longer signs for %s, so give --key the file of its current key: %w", h.path, document.ID, err)
	}
	return did.NewSigner(h.key, id)
}
