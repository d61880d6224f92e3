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
)

// resolverFlags say where DID documents come from.
type resolverFlags struct {
	documents, networks []string
	registryURL         string
	offline             bool
}

func addResolverFlags(cmd *cobra.Command) *resolverFlags {
	f := new(resolverFlags)
	cmd.Flags().StringArrayVar(&f.documents, "document", nil, "a `FILE` with a DID document that you trust")
	cmd.Flags().StringVar(&f.registryURL, "registry-url", "", "the `URL` of a registry that resolves did:moltrust")
	cmd.Flags().StringArrayVar(&f.networks, "allow-network", nil, "a private `CIDR` that did:web and revocation URLs may point into")
	cmd.Flags().BoolVar(&f.offline, "offline", false, "make no request: resolve only --document files and did:key")
	cmd.MarkFlagsMutuallyExclusive("offline", "registry-url")
	return f
}

func (f *resolverFlags) allowed() ([]netip.Prefix, error) {
	return parseNetworks("allow-network", f.networks)
}

func (f *resolverFlags) resolver(cmd *cobra.Command) (did.Resolver, error) {
	if err := refuseEmptyFlags(cmd, "registry-url"); err != nil {
		return nil, err
	}
	networks, err := f.allowed()
	if err != nil {
		return nil, err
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
	resolvers := []did.Resolver{files, did.KeyResolver{}}
	if !f.offline {
		resolvers = append(resolvers, did.NewWebResolver(did.WithAllowedNetworks(networks...)))
	}
	if f.registryURL != "" {
		registry, err := did.NewRegistryResolver(f.registryURL, did.WithAllowedNetworks(networks...))
		if err != nil {
			return nil, usagef("--registry-url: %w", err)
		}
		resolvers = append(resolvers, registry)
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
