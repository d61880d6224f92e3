package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

func init() { verbs = append(verbs, chainVerb) }

func chainVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify --root FILE --nation CODE=TYPE[:KEY] FILE...",
		Short: "Check offline that a trusted root vouches for an agent's number",
		Long: `Check offline that a root you trust vouches for an agent's carrier, and the carrier for the agent.

Together the files must hold the agent's certificate chain. Each can be a MoltSIM, an agent
card, molt-carrier.json, molt-nation.json or a single certificate, in any order.

Name the roots that you trust with --root. With --nation, say whether the agent's nation is
open to every carrier, or has an owner whose key must have delegated it to this carrier.`,
		Example: "  molt chain verify --root molt-root.json --nation SOLR=open agent.moltsim.json\n" +
			"  molt chain verify --root molt-root.json --nation ACME=org:acme.pub card.json molt-carrier.json",
		Args: cobra.MinimumNArgs(1),
	}
	loadTrust := trustFlags(cmd)
	cmd.MarkFlagsOneRequired("root", "published-root")
	at := timeFlag(cmd, "at", "the time at which the certificates must be valid (default now)")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, files []string) error {
		trust, err := loadTrust()
		if err != nil {
			return err
		}
		chain, err := readChain(cmd, files)
		if err != nil {
			return err
		}
		agent, err := trust.Verify(chain, at.orNow())
		if link := (*certchain.LinkError)(nil); errors.As(err, &link) && link.Link == certchain.LinkDelegation && len(trust.Nations) == 0 {
			return fmt.Errorf("%w; if it is open, add --nation %s=open", err, chain.Registration.Nation)
		} else if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, agent)
		}
		return printRows(cmd, "verified", agent.Number, "public key", agent.Key, "carrier", agent.Carrier,
			"root", agent.Issuer, "valid until", agent.ValidUntil.Format(time.RFC3339))
	}
	return group("chain", "Verify certificate chains (for blockchains, see anchor)", cmd)
}

// trustFlags adds the flags that name roots and nations, and returns a function that reads them.
func trustFlags(cmd *cobra.Command) func() (certchain.Trust, error) {
	roots := cmd.Flags().StringArray("root", nil, "the molt-root.json `FILE` of a trusted root; may be repeated")
	published := cmd.Flags().Bool("published-root", false, "trust the root that moltprotocol.org published")
	nations := cmd.Flags().StringArray("nation", nil, "a known nation, as `CODE=open`, CODE=org:KEY or CODE=carrier:KEY; may be repeated")
	open := cmd.Flags().Bool("unlisted-nations-open", false, "treat every other nation as open")
	return func() (certchain.Trust, error) {
		trust, err := readTrust(*roots, *nations)
		trust.UnlistedNationsOpen = *open
		if *published {
			trust.Roots = append(trust.Roots, certchain.PublishedRoot())
		}
		return trust, err
	}
}

func readTrust(rootFiles, nations []string) (trust certchain.Trust, err error) {
	for _, text := range nations {
		code, rest, _ := strings.Cut(text, "=")
		kind, key, hasKey := strings.Cut(rest, ":")
		nation := certchain.Nation{Code: code, Type: moltprotocol.NationType(kind)}
		owned := nation.Type == moltprotocol.NationOrg || nation.Type == moltprotocol.NationCarrier
		if moltnumber.CheckNation(code) != nil || owned != hasKey || !owned && nation.Type != moltprotocol.NationOpen {
			return trust, usagef("--nation takes CODE=open, CODE=org:KEY or CODE=carrier:KEY")
		}
		if owned {
			if nation.Key, err = expectedKey(key); err != nil {
				return trust, err
			}
		}
		trust.Nations = append(trust.Nations, nation)
	}
	for _, path := range rootFiles {
		root, err := certchain.Load[certchain.Root](path)
		if err != nil {
			return trust, err
		}
		trust.Roots = append(trust.Roots, root)
	}
	return trust, nil
}

func readChain(cmd *cobra.Command, files []string) (chain certchain.Chain, err error) {
	var agent moltnumber.Number
	for _, path := range files {
		data, err := readFile(cmd, path, 4<<20)
		if err != nil {
			return chain, err
		}
		links, err := chainLinks(data)
		if err != nil {
			return chain, fmt.Errorf("%s: %w", path, err)
		}
		if number := links.Registration.Number; !number.IsZero() {
			if !agent.IsZero() && number != agent {
				return chain, fmt.Errorf("%s: it is about %s, not %s; verify one agent at a time", path, number, agent)
			}
			agent = number
		}
		if links.Registration.Signature != nil {
			if chain.Registration.Signature != nil {
				return chain, fmt.Errorf("%s: a second registration; verify one agent at a time", path)
			}
			chain.Registration = links.Registration
		}
		// A renewed certificate beats the copy in an older MoltSIM.
		if links.Carrier.IssuedAt.After(chain.Carrier.IssuedAt) {
			chain.Carrier = links.Carrier
		}
		chain.Delegations = append(chain.Delegations, links.Delegations...)
	}
	switch {
	case chain.Registration.Signature == nil:
		err = errors.New("registration link: no file holds a registration; add a MoltSIM, a card or the certificate")
	case chain.Carrier.Signature == nil:
		err = errors.New("carrier link: no file holds a carrier certificate; add molt-carrier.json")
	}
	return chain, err
}

// chainLinks tells the kind of a file by its members, and returns the links that it holds.
func chainLinks(data []byte) (c certchain.Chain, err error) {
	var has map[string]json.RawMessage
	if err := strictjson.Unmarshal(data, &has); err != nil {
		return c, err
	}
	switch {
	case has["carrier_call_base"] != nil || has["moltsim"] != nil || has["profile"] != nil:
		sim, err := moltsim.Parse(data)
		if err != nil {
			return c, err
		}
		c.Registration.Number = sim.Number // whom the file is about, even if another holds the certificate
		if sim.Registration != nil {
			c.Registration = *sim.Registration
		}
		if sim.CarrierCertificate != nil {
			c.Carrier = *sim.CarrierCertificate
		}
		return c, nil
	case has["x-molt"] != nil:
		card, err := moltprotocol.ParseCard(data)
		if err != nil {
			return c, err
		}
		return certchain.ChainFromCard(card, c.Carrier)
	case has["certificate"] != nil:
		document, err := certchain.Parse[certchain.CarrierDocument](data)
		return certchain.Chain{Carrier: document.Certificate}, err
	case has["nations"] != nil:
		document, err := certchain.Parse[certchain.NationDocument](data)
		return certchain.Chain{Delegations: document.Delegations()}, err
	case has["agent_public_key"] != nil:
		c.Registration, err = certchain.Parse[certchain.Registration](data)
	case has["nation_public_key"] != nil:
		c.Delegations = make([]certchain.Delegation, 1)
		c.Delegations[0], err = certchain.Parse[certchain.Delegation](data)
	case has["carrier_public_key"] != nil:
		c.Carrier, err = certchain.Parse[certchain.CarrierCertificate](data)
	default:
		err = errors.New("not a MoltSIM, card, certificate, molt-carrier.json or molt-nation.json; a root goes in --root")
	}
	return c, err
}
