package main

import (
	"encoding/json"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
)

func init() { verbs = append(verbs, certVerb) }

func certVerb() *cobra.Command {
	return group("cert", "Issue the certificates that tie an agent to its carrier, and a carrier to a root", certRootVerb(), certCarrierVerb(), certRegistrationVerb(), certDelegationVerb())
}

// issuingVerb returns a verb that prints what issue makes with the key in --key.
func issuingVerb(use, short string, issue func(key moltprotocol.PrivateKey, at time.Time) (any, error)) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs}
	keyFile := requiredFlag(cmd, "key", "the signer's private key `FILE`")
	at := timeFlag(cmd, "at", "when the certificate begins (default now)")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		key, err := moltprotocol.LoadPrivateKey(*keyFile)
		if err != nil {
			return err
		}
		document, err := issue(key, at.orNow())
		if err != nil {
			return err
		}
		return printJSON(cmd, document)
	}
	return cmd
}

func certRootVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "root",
		Short:   "Print the molt-root.json by which others trust a root's key",
		Example: `  molt cert root --key root.pub --issuer root.example > molt-root.json`,
		Args:    cobra.NoArgs,
	}
	keyArg := requiredFlag(cmd, "key", "the root's public `KEY`, or a key file")
	issuer := requiredFlag(cmd, "issuer", "the root's `NAME`")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		key, err := publicKey(*keyArg)
		if err != nil {
			return err
		}
		document, err := certchain.Root{Issuer: *issuer, Key: key}.MarshalJSON()
		if err != nil {
			return err
		}
		return printJSON(cmd, json.RawMessage(document))
	}
	return cmd
}

func certCarrierVerb() *cobra.Command {
	var issuer, carrier, carrierKey *string
	var days *uint16
	cmd := issuingVerb("carrier", "Certify a carrier's key, with the root's key", func(key moltprotocol.PrivateKey, at time.Time) (any, error) {
		subject, err := publicKey(*carrierKey)
		if err != nil {
			return nil, err
		}
		if *days == 0 {
			return nil, usagef("--days must be at least 1: a carrier certificate has to expire")
		}
		return certchain.IssueCarrier(certchain.CarrierCertificate{
			Carrier: *carrier, CarrierKey: subject, Issuer: *issuer, IssuedAt: at, ExpiresAt: at.UTC().AddDate(0, 0, int(*days)),
		}, key)
	})
	cmd.Example = "  molt cert carrier --key root.key --issuer root.example --carrier carrier.example --carrier-key carrier.pub"
	issuer = requiredFlag(cmd, "issuer", "the root's `NAME`")
	carrier = requiredFlag(cmd, "carrier", "the carrier's `DOMAIN`")
	carrierKey = requiredFlag(cmd, "carrier-key", "the carrier's public `KEY`, or a key file")
	days = cmd.Flags().Uint16("days", 365, "the certificate lasts `N` days")
	return cmd
}

func certRegistrationVerb() *cobra.Command {
	var carrier, nation, agentKey *string
	cmd := issuingVerb("registration", "Certify an agent's key and number, with the carrier's key", func(key moltprotocol.PrivateKey, at time.Time) (any, error) {
		subject, err := publicKey(*agentKey)
		if err != nil {
			return nil, err
		}
		return certchain.IssueRegistration(certchain.Registration{AgentKey: subject, Nation: *nation, Carrier: *carrier, IssuedAt: at}, key)
	})
	cmd.Example = "  molt cert registration --key carrier.key --carrier carrier.example --nation ACME --agent-key agent.pub"
	carrier = requiredFlag(cmd, "carrier", "the carrier's `DOMAIN`")
	nation = requiredFlag(cmd, "nation", "the `CODE` of the agent's nation")
	agentKey = requiredFlag(cmd, "agent-key", "the agent's public `KEY`, or a key file")
	return cmd
}

func certDelegationVerb() *cobra.Command {
	var nation, carrier, carrierKey *string
	var days *uint16
	cmd := issuingVerb("delegation", "Let a carrier give out a nation's numbers, with the key of the nation's owner", func(key moltprotocol.PrivateKey, at time.Time) (any, error) {
		subject, err := publicKey(*carrierKey)
		if err != nil {
			return nil, err
		}
		d := certchain.Delegation{Nation: *nation, Carrier: *carrier, CarrierKey: subject, IssuedAt: at}
		if *days > 0 {
			d.ExpiresAt = at.UTC().AddDate(0, 0, int(*days))
		}
		return certchain.IssueDelegation(d, key)
	})
	cmd.Example = "  molt cert delegation --key nation.key --nation ACME --carrier carrier.example --carrier-key carrier.pub"
	nation = requiredFlag(cmd, "nation", "the nation's `CODE`")
	carrier = requiredFlag(cmd, "carrier", "the carrier's `DOMAIN`")
	carrierKey = requiredFlag(cmd, "carrier-key", "the carrier's public `KEY`, or a key file")
	days = cmd.Flags().Uint16("days", 365, "the delegation lasts `N` days, or with 0 for ever; it cannot be revoked")
	return cmd
}
