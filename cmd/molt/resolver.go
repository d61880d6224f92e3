package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry"
)

// resolverFlags say where DID documents come from.
type resolverFlags struct {
	documents, networks      []string
	registryURL, operatorKey string
	offline                  bool

	// Both are made on first use. Standard input can be read only once.
	static *did.Static
	anyone *registry.Client
}

// addRegistryFlags adds the flags of a verb that speaks to a registry alone.
func addRegistryFlags(cmd *cobra.Command) *resolverFlags {
	f := new(resolverFlags)
	cmd.Flags().StringVar(&f.registryURL, "registry-url", "", "the `URL` of a registry, which resolves did:moltrust")
	cmd.Flags().StringArrayVar(&f.networks, "allow-network", nil, "a private `CIDR` that did:web, revocation URLs and a registry on plain HTTP may point into")
	return f
}

func addResolverFlags(cmd *cobra.Command) *resolverFlags {
	f := addRegistryFlags(cmd)
	cmd.Flags().StringArrayVar(&f.documents, "document", nil, "a `FILE` with a DID document that you trust")
	cmd.Flags().BoolVar(&f.offline, "offline", false, "make no request: resolve only --document files and did:key")
	cmd.MarkFlagsMutuallyExclusive("offline", "registry-url")
	return f
}

// addOperatorKeyFlag is for the verbs that verify what a registry signs.
func (f *resolverFlags) addOperatorKeyFlag(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.operatorKey, "operator-key", "", "trust only this `KEY` of the registry's operator, and its successors (default: the keys that --registry-url publishes)")
}

func (f *resolverFlags) allowed() ([]netip.Prefix, error) {
	return parseNetworks("allow-network", f.networks)
}

// client returns the client of --registry-url, which has no API key.
func (f *resolverFlags) client(cmd *cobra.Command) (client *registry.Client, err error) {
	if err := refuseEmptyFlags(cmd, "registry-url", "operator-key"); err != nil {
		return nil, err
	}
	if f.anyone == nil {
		f.anyone, err = f.newClient("")
	}
	return f.anyone, err
}

func (f *resolverFlags) newClient(adminKey string) (client *registry.Client, err error) {
	if f.registryURL == "" {
		return nil, usagef("name a registry with --registry-url")
	}
	config := registry.ClientConfig{URL: f.registryURL, AdminKey: adminKey}
	if config.AllowedNetworks, err = f.allowed(); err != nil {
		return nil, err
	}
	if f.operatorKey != "" {
		key, err := expectedKey(f.operatorKey)
		if err != nil {
			return nil, fmt.Errorf("--operator-key: %w", err)
		}
		config.OperatorKey = key.Ed25519()
	}
	if client, err = registry.NewClient(config); err != nil {
		return nil, usagef("--registry-url: %w", err)
	}
	return client, nil
}

// files resolves the documents of --document.
func (f *resolverFlags) files(cmd *cobra.Command) (*did.Static, error) {
	if f.static != nil {
		return f.static, nil
	}
	files, from := did.NewStatic(), map[string]string{}
	for _, path := range f.documents {
		doc, err := readDocument(cmd, path)
		if err != nil {
			return nil, err
		}
		// Of an old and a rotated document, neither may win silently.
		if other, twice := from[doc.ID]; twice && other != path {
			return nil, usagef("%s and %s are both documents of %s", other, path, doc.ID)
		}
		from[doc.ID] = path
		files.Put(doc)
	}
	f.static = files
	return files, nil
}

func (f *resolverFlags) resolver(cmd *cobra.Command) (did.Resolver, error) {
	if err := refuseEmptyFlags(cmd, "registry-url", "operator-key"); err != nil {
		return nil, err
	}
	if f.operatorKey != "" && f.registryURL == "" {
		return nil, usagef("--operator-key goes with --registry-url")
	}
	networks, err := f.allowed()
	if err != nil {
		return nil, err
	}
	files, err := f.files(cmd)
	if err != nil {
		return nil, err
	}
	resolvers := []did.Resolver{files, did.KeyResolver{}}
	if !f.offline {
		resolvers = append(resolvers, did.NewWebResolver(did.WithAllowedNetworks(networks...)))
	}
	if f.registryURL != "" {
		client, err := f.client(cmd)
		if err != nil {
			return nil, err
		}
		resolvers = append(resolvers, client)
	}
	return did.NewCache(did.Multi(resolvers...)), nil
}

// refuseEmptyFlags keeps an unset shell variable from passing for a flag that
// was left out, where that would skip a check or change what is signed.
func refuseEmptyFlags(cmd *cobra.Command, names ...string) error {
	for _, name := range names {
		if flag := cmd.Flag(name); flag != nil && flag.Changed && flag.Value.String() == "" {
			return usagef("--%s is empty", name)
		}
	}
	return nil
}

func withResolverHint(err error) error {
	if errors.Is(err, did.ErrNotFound) {
		return fmt.Errorf("%w; give its document with --document, or its registry with --registry-url", err)
	}
	return err
}

// printArtifact indents signed JSON, and escapes what a terminal would act on.
// Neither changes its RFC 8785 form.
func printArtifact(cmd *cobra.Command, data []byte) error {
	var indented, out bytes.Buffer
	if err := json.Indent(&indented, data, "", "  "); err != nil {
		return err
	}
	for _, r := range indented.String() {
		if r != '\n' && unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) {
			fmt.Fprintf(&out, `\u%04x`, r)
		} else {
			out.WriteRune(r)
		}
	}
	_, err := fmt.Fprintln(cmd.OutOrStdout(), out.String())
	return err
}
