package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry"
)

const maxSecretFile = 4 << 10

// An enrolment is one run of "did register".
type enrolment struct {
	*member
	sources                  *resolverFlags
	details                  registry.Registration
	replace                  bool
	apiKeyFile, adminKeyFile string
}

func didRegisterVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "register --key FILE --registry-url URL",
		Short: "Register a key at a registry, and print its DID",
		Long: `Register a key at a registry, with proof that you hold it, and print its DID.

The registry answers with an API key, which is needed to reserve, rotate and deactivate.
It is kept beside the key, in FILE.account, which only you can read. Back up both files.
Other verbs find the DID, the registry and the API key there, and need only --key.

Running it again changes nothing. If the registry's answer was lost, run it again within
five minutes. After that, only the registry's operator can give you an API key.`,
		Example: `  molt key new agent.key
  agent=$(molt did register --key agent.key --registry-url http://127.0.0.1:8090 --name "My agent")`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return usagef("give the key file with --key, and the registry with --registry-url")
			}
			return nil
		},
	}
	e := &enrolment{sources: addRegistryFlags(cmd)}
	who, flags := addSignerFlags(cmd, e.sources), cmd.Flags()
	flags.StringVar(&e.details.DisplayName, "name", "", "a public `NAME` for the agent, which cannot be changed later")
	flags.StringVar(&e.details.Platform, "platform", "", "the public `NAME` of the platform that it runs on")
	credentials := flags.StringArray("credential", nil, "for a sub-agent, a `FILE` with an authorization credential; repeat it from the principal's down")
	flags.BoolVar(&e.replace, "replace-api-key", false, "get a new API key for a DID that is registered, and end the old one")
	flags.StringVar(&e.apiKeyFile, "api-key-file", "", "take the API key of a DID that was registered in another way from this `FILE`")
	flags.StringVar(&e.adminKeyFile, "admin-key-file", "", "the `FILE` with the operator's admin key, to replace an API key that is lost")
	cmd.MarkFlagsMutuallyExclusive("api-key-file", "replace-api-key")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if err := refuseEmptyFlags(cmd, "api-key-file", "admin-key-file"); err != nil {
			return err
		}
		if e.adminKeyFile != "" && !e.replace {
			return usagef("--admin-key-file goes with --replace-api-key")
		}
		if e.details.Credentials, err = readCredentials(cmd, *credentials...); err != nil {
			return err
		}
		if e.member, err = who.join(cmd); err != nil {
			return err
		}
		if err := e.exclusively(cmd.Context(), func() error { return e.run(cmd) }); err != nil {
			return withRegistryHint(err)
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "The API key is in %s. Keep that file secret, and back it up with the key.\n", e.file)
		_, err = fmt.Fprintln(cmd.OutOrStdout(), e.account.DID)
		return err
	}
	return cmd
}

func (e *enrolment) run(cmd *cobra.Command) error {
	if e.account.DID != "" && e.account.DID != e.did() {
		return fmt.Errorf("%s keeps this key's account as %s; for %s, use a new --account file", e.file, e.account.DID, e.did())
	}
	document, err := e.ownDocument(cmd.Context())
	if errors.Is(err, did.ErrNotFound) {
		return e.register(cmd.Context())
	}
	if err != nil {
		return err
	}
	if e.signer, err = e.signerIn(document); err != nil {
		return err
	}
	if err := e.checkParent(cmd.Context()); err != nil {
		return err
	}
	fmt.Fprintf(cmd.ErrOrStderr(), "%s is registered at %s already.\n", document.ID, e.url)
	apiKey, err := e.recoverAPIKey(cmd)
	if err != nil {
		return err
	}
	return e.keep(apiKey)
}

func (e *enrolment) register(ctx context.Context) (err error) {
	if e.signer, err = did.NewSigner(e.key, ""); err != nil {
		return err
	}
	if id := e.did(); id != e.signer.DID() {
		return fmt.Errorf("%s does not know %s, and would register this key as %s; for that, leave out --issuer and use a new --account file", e.url, id, e.signer.DID())
	}
	// A mistyped URL must not be left in the account file.
	if _, err := e.client.Operator(ctx); err != nil {
		return err
	}
	before, err := e.file.read()
	if err != nil {
		return err
	}
	// This shows that the API key can be stored, and tells the next run that an answer may have been lost.
	pending := e.newAccount(e.account.APIKey)
	pending.KeyID = ""
	if err := e.file.save(pending); err != nil {
		return err
	}
	apiKey, err := e.client.Register(ctx, e.signer, e.details)
	switch {
	case errors.Is(err, registry.ErrUnavailable):
		// The registration may have been stored, and for five minutes the private key alone gets another API key.
		var again error
		if apiKey, again = e.client.ReplaceAPIKey(ctx, e.signer); again != nil {
			return fmt.Errorf("the registration has to be finished within five minutes: %w", err)
		}
	case errors.As(err, new(*registry.Error)):
		if errors.Is(err, moltrust.ErrDuplicate) {
			err = fmt.Errorf("%w; if another run has just registered the key, use its account file", err)
		}
		// No answer was lost, so the next run must not end an API key that another copy of the key holds.
		return errors.Join(err, e.file.write(before))
	case err != nil:
		return err
	}
	return e.keep(apiKey)
}

// checkParent keeps a root from passing for the sub-agent that was asked for.
func (e *enrolment) checkParent(ctx context.Context) error {
	if len(e.details.Credentials) == 0 {
		return nil
	}
	agent, err := e.client.Agent(ctx, e.signer.DID())
	if err != nil {
		return err
	}
	if agent.Parent == "" || agent.Parent != claimedIssuer(e.details.Credentials[len(e.details.Credentials)-1]) {
		return fmt.Errorf("%s is registered already, and not under the issuer of that credential; a sub-agent needs a new key", agent.DID)
	}
	return nil
}

// recoverAPIKey returns a working API key for a DID that is registered. It ends
// the last one only on request, since another copy of the key may be using it.
func (e *enrolment) recoverAPIKey(cmd *cobra.Command) (apiKey string, err error) {
	apiKey = e.account.APIKey
	if e.apiKeyFile != "" {
		if apiKey, err = readSecret(cmd, e.apiKeyFile); err != nil {
			return "", err
		}
	}
	works, err := e.works(cmd.Context(), apiKey)
	switch {
	case err != nil:
		return "", err
	case works && !e.replace:
		return apiKey, nil
	case e.apiKeyFile != "":
		return "", fmt.Errorf("%s does not hold the API key of %s", e.apiKeyFile, e.signer.DID())
	case !e.replace && e.account.DID == "" && len(e.accounts) > 0:
		return "", fmt.Errorf("%s has its account under %s; if that is the same registry, spell --registry-url that way, and otherwise give --api-key-file or --replace-api-key", e.path, e.registries())
	case !e.replace && !e.account.unfinished():
		return "", fmt.Errorf("%s holds no API key that works: name the right file with --account, bring the API key with --api-key-file, or ask for a new one with --replace-api-key", e.file)
	}
	return e.replaceAPIKey(cmd, works)
}

func (e *enrolment) replaceAPIKey(cmd *cobra.Command, withOld bool) (apiKey string, err error) {
	var adminKey string
	if e.adminKeyFile != "" {
		if adminKey, err = readSecret(cmd, e.adminKeyFile); err != nil {
			return "", err
		}
	}
	client, err := e.sources.newClient(adminKey)
	if err != nil {
		return "", err
	}
	if withOld {
		client = e.authorized()
	}
	// The old API key is about to end, so the new one must have a place.
	if err := e.file.save(); err != nil {
		return "", err
	}
	apiKey, err = client.ReplaceAPIKey(cmd.Context(), e.signer)
	if errors.Is(err, moltrust.ErrNotAuthorized) && adminKey == "" {
		return "", fmt.Errorf("%w; five minutes after a registration, replacing a lost API key needs the operator: add --replace-api-key --admin-key-file FILE", err)
	}
	return apiKey, err
}

// works asks for a private list, which only the DID's own API key may read.
func (e *enrolment) works(ctx context.Context, apiKey string) (bool, error) {
	if apiKey == "" {
		return false, nil
	}
	err := e.client.WithAPIKey(apiKey).Call(ctx, http.MethodGet, "/identity/credentials/"+url.PathEscape(e.signer.DID()), nil, nil)
	if errors.Is(err, moltrust.ErrNotAuthorized) {
		return false, nil
	}
	return err == nil, err
}

func (e *enrolment) newAccount(apiKey string) account {
	return account{PublicKey: e.key.PublicKey().String(), RegistryURL: e.url, DID: e.signer.DID(), KeyID: e.signer.KeyID(), APIKey: apiKey}
}

// keep stores the finished account. It leaves a file alone that is up to date, which may be read-only.
func (e *enrolment) keep(apiKey string) error {
	if apiKey == "" {
		return errors.New("the registry's answer has no API key")
	}
	finished := e.newAccount(apiKey)
	if finished == e.account {
		return nil
	}
	e.account = finished
	return e.file.save(finished)
}

// readSecret reads a file that holds one API key or admin key.
func readSecret(cmd *cobra.Command, path string) (string, error) {
	if strings.HasPrefix(path, "mt_") && !strings.Contains(path, ".") {
		return "", usagef(`give the name of a file with the API key, or "-", and not the key itself`)
	}
	data, err := readFile(cmd, path, maxSecretFile)
	if err != nil {
		return "", err
	}
	secret := strings.TrimSpace(string(data))
	if secret == "" || strings.ContainsAny(secret, "\r\n") {
		return "", fmt.Errorf("%s must hold one line, which is the key", path)
	}
	return secret, nil
}
