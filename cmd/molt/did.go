package main

import (
	"crypto/ed25519"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
)

// maxArtifactFile leaves room for UTF-16; the library limits the decoded text.
const maxArtifactFile = 2*moltrust.MaxArtifactBytes + 2

func init() { verbs = append(verbs, didVerb) }

func didVerb() *cobra.Command {
	return group("did", "Make, register, change and resolve DIDs",
		didNewVerb(), didRegisterVerb(), didIDVerb(), didResolveVerb(), didOperatorVerb(), didRotateVerb(), didDeactivateVerb(), didScoreVerb())
}

func didNewVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "new KEY",
		Short: "Print a new DID document for a key from 'molt key new'",
		Long: `Print a new DID document for a key from 'molt key new'. Nothing is sent, so verifiers
need the file, with --document. To publish the DID at a registry, use 'molt did register'.`,
		Example: "  molt did new agent.key > agent.json",
		Args:    cobra.ExactArgs(1),
	}
	method := cmd.Flags().String("method", "moltrust", "derive the DID by this `METHOD`: moltrust or key")
	id := cmd.Flags().String("id", "", "use this `DID`, such as a did:web, and derive none")
	controllers := cmd.Flags().StringArray("controller", nil, "the principal's `DID`, for a sub-agent")
	aliases := cmd.Flags().StringArray("also-known-as", nil, "another `URI` of the subject")
	cmd.MarkFlagsMutuallyExclusive("method", "id")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := refuseEmptyFlags(cmd, "id"); err != nil {
			return err
		}
		derive, ok := map[string]func(ed25519.PublicKey) (string, error){"moltrust": did.Derive, "key": did.FromKey}[*method]
		if !ok {
			return usagef("--method is moltrust or key, not %q; for another method give --id", *method)
		}
		if strings.HasPrefix(*id, "did:key:") {
			return usagef("a did:key follows from its key: use --method key")
		}
		if *method == "key" && len(*controllers)+len(*aliases) > 0 {
			return usagef("the document of a did:key holds nothing but its key")
		}
		key, err := publicKey(args[0])
		if err != nil {
			return err
		}
		if *id == "" {
			if *id, err = derive(key.Ed25519()); err != nil {
				return err
			}
		}
		doc, err := did.NewDocument(*id, key.Ed25519())
		if err != nil {
			return err
		}
		doc.AlsoKnownAs = *aliases
		for _, controller := range *controllers {
			doc.Controllers = append(doc.Controllers, didOrText(cmd, controller))
		}
		return printDocument(cmd, doc)
	}
	return cmd
}

func didIDVerb() *cobra.Command {
	return &cobra.Command{
		Use:     "id DOCUMENT",
		Short:   "Check a DID document and print its DID",
		Example: "  agent=$(molt did id agent.json)",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			name := args[0]
			// A document's file is often named after its DID.
			if _, err := os.Stat(name); err == nil && strings.HasPrefix(name, "did:") {
				name = "./" + name
			}
			id, _, err := readDID(cmd, name)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), id)
			return err
		},
	}
}

func didResolveVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "resolve DID",
		Short:   "Print the document of a did:key, did:web or did:moltrust",
		Example: `  molt did resolve "$agent" --registry-url http://127.0.0.1:8090`,
		Args:    cobra.ExactArgs(1),
	}
	flags := addResolverFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		resolver, err := flags.resolver(cmd)
		if err != nil {
			return err
		}
		id, _, err := readDID(cmd, args[0])
		if err != nil {
			return err
		}
		doc, err := did.Resolve(cmd.Context(), resolver, id)
		if err != nil {
			return withResolverHint(err)
		}
		return printDocument(cmd, doc)
	}
	return cmd
}

func didOperatorVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "operator --registry-url URL",
		Short: "Print the DID document with which a registry signs",
		Long: `Print the DID document of a registry's operator, whose keys sign its scores. Save it
to verify those offline. Fetch it yourself: whoever gives you this file decides what verifies.`,
		Example: `  molt did operator --registry-url http://127.0.0.1:8090 > operator.json
  molt credential verify score.json --offline --registry operator.json`,
		Args: cobra.NoArgs,
	}
	sources := addRegistryFlags(cmd)
	sources.addOperatorKeyFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		client, err := sources.client(cmd)
		if err != nil {
			return err
		}
		operator, err := client.Operator(cmd.Context())
		if err != nil {
			return withRegistryHint(err)
		}
		return printDocument(cmd, operator)
	}
	return cmd
}

func readDocument(cmd *cobra.Command, path string) (*did.Document, error) {
	data, err := readFile(cmd, path, maxArtifactFile)
	if err != nil {
		return nil, err
	}
	doc, err := did.ParseDocument(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return doc, nil
}

func printDocument(cmd *cobra.Command, doc *did.Document) error {
	data, err := doc.MarshalJSON()
	if err != nil {
		return err
	}
	return printArtifact(cmd, data)
}
