package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltrust/did"
)

// addLifecycleFlags adds the flags of a verb that works at a registry with --key, and on a document without.
func addLifecycleFlags(cmd *cobra.Command, argsWithKey int) *signerFlags {
	who := addOptionalSignerFlags(cmd, addRegistryFlags(cmd))
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		want := argsWithKey
		if !cmd.Flags().Changed("key") {
			// Otherwise the user would believe that the registry had been told.
			if cmd.Flags().NFlag() > 0 {
				return usagef("to change a DID at a registry, give its current private key with --key, and no DOCUMENT")
			}
			want++
		}
		if len(args) != want {
			return usagef("the form is: molt did %s", cmd.Use)
		}
		return nil
	}
	return who
}

const afterRotation = `What the old key signed stops verifying. Sign each live envelope again with 'molt aae sign-again',
which keeps what it has spent: a new 'molt aae issue' starts a new budget. Issue other credentials again.`

func didRotateVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rotate {--key FILE | DOCUMENT} NEW-KEY",
		Short: "Replace a DID's key, at its registry or in a document, and print the new document",
		Long: `Replace a DID's key, and print the new document. The DID stays the same.

With --key, the registry is told, and NEW-KEY is a private key file. It gets an account
file of its own, so from then on give it as --key. Running this again changes nothing.
With a DOCUMENT, nothing is sent, and you publish the result yourself.

Credentials that the old key signed stop verifying, so issue them again, except for
envelopes: 'molt aae sign-again' keeps what one has spent, while a new one starts a new
budget. Proofs and endorsements that the registry has received stay on record.`,
		Example: `  molt key new next.key
  molt did rotate --key agent.key next.key`,
	}
	who := addLifecycleFlags(cmd, 1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if !cmd.Flags().Changed("key") {
			return rotateDocument(cmd, args[0], args[1])
		}
		m, err := who.join(cmd)
		if err != nil {
			return err
		}
		next, err := moltprotocol.LoadPrivateKey(args[0])
		if err != nil {
			return err
		}
		var document *did.Document
		nextFile := who.accountFile(args[0])
		err = m.exclusively(cmd.Context(), func() (err error) {
			document, err = m.rotate(cmd.Context(), next, nextFile)
			return err
		}, nextFile)
		if err != nil {
			return m.explain(err)
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "%s signs for %s from now on.\n%s\n", args[0], document.ID, afterRotation)
		m.warnOfOtherRegistries(cmd)
		return printDocument(cmd, document)
	}
	return cmd
}

func rotateDocument(cmd *cobra.Command, path, newKey string) error {
	document, err := readDocument(cmd, path)
	if err != nil {
		return err
	}
	key, err := publicKey(newKey)
	if err != nil {
		return err
	}
	if document, err = document.Rotate(key.Ed25519(), time.Now().Truncate(time.Second)); err != nil {
		return err
	}
	fmt.Fprintln(cmd.ErrOrStderr(), afterRotation)
	return printDocument(cmd, document)
}

// rotate makes next the key of the member's DID, unless an earlier run has, and moves the account to it.
func (m *member) rotate(ctx context.Context, next moltprotocol.PrivateKey, nextFile accountFile) (*did.Document, error) {
	if next.PublicKey() == m.key.PublicKey() {
		return nil, usagef("NEW-KEY is the same key as --key: make another with 'molt key new'")
	}
	if err := m.needAPIKey(); err != nil {
		return nil, err
	}
	accounts, err := nextFile.of(next.PublicKey())
	if err != nil {
		return nil, err
	}
	moved := keyHolder{accounts: accounts}.accountAt(m.url)
	if moved.DID != "" && moved.DID != m.account.DID {
		return nil, fmt.Errorf("the new key belongs to %s already: make another with 'molt key new'", moved.DID)
	}
	if moved.KeyID == "" {
		moved = account{PublicKey: next.PublicKey().String(), RegistryURL: m.url, DID: m.account.DID, APIKey: m.account.APIKey}
	}
	document, err := m.ownDocument(ctx)
	if err != nil {
		return nil, err
	}
	if keyID(document, next.PublicKey()) == "" {
		current, err := m.signerIn(document)
		if err != nil {
			return nil, err
		}
		// The new key must know its DID even if the registry's answer is lost.
		if err := nextFile.save(moved); err != nil {
			return nil, err
		}
		if _, err := m.authorized().RotateKey(ctx, current, next); err != nil {
			return nil, err
		}
		if document, err = m.ownDocument(ctx); err != nil {
			return nil, err
		}
	}
	moved.KeyID = keyID(document, next.PublicKey())
	if _, err := document.Key(moved.KeyID, did.Assertion); err != nil {
		return nil, fmt.Errorf("the new key is not in force, and a key that has been replaced cannot return: %w", err)
	}
	if err := nextFile.save(moved); err != nil {
		return nil, err
	}
	// The old file learns of the new key too, so that the new key file can be moved over the old one.
	m.account.Retired = true
	if err := m.file.save(m.account, moved); err != nil {
		return nil, fmt.Errorf("the key has been replaced, but the old key's account does not say so: %w", err)
	}
	return document, nil
}

func didDeactivateVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "deactivate {--key FILE | DOCUMENT}",
		Short: "End a DID for good, at its registry or in a document, and print the new document",
		Long: `End a DID for good, and print its last document. Nothing that it signed verifies
afterwards, and its endorsements stop counting. This cannot be undone.

With --key, the registry is told. Running this again changes nothing.
With a DOCUMENT, nothing is sent, and you publish the result yourself.`,
		Example: `  molt did deactivate --key agent.key --reason "no longer in use"`,
	}
	who := addLifecycleFlags(cmd, 0)
	reason := cmd.Flags().String("reason", "", "a public `TEXT` that says why")
	subAgent := cmd.Flags().String("sub-agent", "", "end this `DID`, whose parent or principal you are, and not your own")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if !cmd.Flags().Changed("key") {
			document, err := readDocument(cmd, args[0])
			if err != nil {
				return err
			}
			return printDocument(cmd, document.Deactivate(time.Now().Truncate(time.Second)))
		}
		if err := refuseEmptyFlags(cmd, "sub-agent"); err != nil {
			return err
		}
		m, err := who.join(cmd)
		if err != nil {
			return err
		}
		if err := m.needAPIKey(); err != nil {
			return err
		}
		id := m.account.DID
		if *subAgent != "" {
			if id, err = didArgument(cmd, "--sub-agent", *subAgent); err != nil {
				return err
			}
		}
		var document *did.Document
		err = m.exclusively(cmd.Context(), func() (err error) {
			document, err = m.deactivate(cmd.Context(), id, *reason)
			return err
		})
		if err != nil {
			return m.explain(err)
		}
		if id == m.account.DID {
			m.warnOfOtherRegistries(cmd)
		}
		return printDocument(cmd, document)
	}
	return cmd
}

// deactivate ends a DID, unless it has ended already.
func (m *member) deactivate(ctx context.Context, id, reason string) (*did.Document, error) {
	document, err := did.Resolve(ctx, m.client, id)
	if err != nil {
		return nil, err
	}
	if !document.Deactivated {
		// The API key would do, but someone who names a retired key may mean to end only that key.
		own, err := m.ownDocument(ctx)
		if err != nil {
			return nil, err
		}
		if _, err := m.signerIn(own); err != nil {
			return nil, err
		}
		if err := m.authorized().Deactivate(ctx, id, reason); err != nil {
			return nil, err
		}
		if document, err = did.Resolve(ctx, m.client, id); err != nil {
			return nil, err
		}
	}
	if id != m.account.DID || m.account.Retired {
		return document, nil
	}
	m.account.Retired = true
	if err := m.file.save(m.account); err != nil {
		return nil, fmt.Errorf("the DID is deactivated, but its account does not say so: %w", err)
	}
	return document, nil
}

// warnOfOtherRegistries keeps a user from discarding a key, or taking a stolen one for harmless, too soon.
func (m *member) warnOfOtherRegistries(cmd *cobra.Command) {
	for _, a := range m.accounts {
		if a.RegistryURL != m.url && !a.Retired {
			fmt.Fprintf(cmd.ErrOrStderr(), "%s is still in force at %s. Keep the file, and run this again with that --registry-url.\n", m.path, a.RegistryURL)
		}
	}
}
