package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
)

// statusLists gives the registry's name for each kind of credential that the command issues.
var statusLists = map[string]artifact.Kind{
	"authorization": artifact.KindAuthorization, "endorsement": artifact.KindEndorsement, "identity": artifact.KindIdentity, "aae": "aae",
}

// A reservation is an id that only one issuer can revoke, and the places where that shows.
type reservation struct {
	ID       string `json:"id"`
	Issuer   string `json:"issuer"`
	Endpoint string `json:"revocation_endpoint"`
	List     string `json:"status_list"`
	Index    int    `json:"status_index"`
}

func (r reservation) location() revocation.Location {
	return revocation.Location{Endpoint: r.Endpoint, List: r.List, Index: r.Index}
}

// credentialID gives the id as a URL where the W3C form asks for that.
func (r reservation) credentialID(dataIntegrity bool) string {
	if dataIntegrity {
		return "urn:uuid:" + r.ID
	}
	return r.ID
}

func reserveVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reserve --key FILE [KIND]",
		Short: "Reserve an id and a place in a status list, for a credential that you will issue",
		Long: `Reserve an id and a place in a status list at your registry, and print them as JSON.
KIND is authorization (the default), endorsement, identity or aae.

'molt credential issue --revocable' does this for you. Reserve by hand when the credential
is signed on a machine with no network. Use each reservation for one credential.`,
		Example: `  molt credential reserve --key principal.key > reservation.json
  molt credential issue authorization --key principal.key --reservation reservation.json \
    --subject "$agent" --action transact --vertical moltrust/travel --valid-for 30d`,
		Args: cobra.MaximumNArgs(1),
	}
	who := addSignerFlags(cmd, addRegistryFlags(cmd))
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		kind := "authorization"
		if len(args) == 1 {
			kind = args[0]
		}
		if statusLists[kind] == "" {
			return usagef("KIND is authorization, endorsement, identity or aae, not %q", kind)
		}
		m, err := who.connect(cmd)
		if err != nil {
			return err
		}
		r, err := m.reserve(cmd.Context(), kind)
		if err != nil {
			return err
		}
		return printJSON(cmd, r)
	}
	return cmd
}

// reserve takes a key of statusLists as kind.
func (m *member) reserve(ctx context.Context, kind string) (reservation, error) {
	if err := m.needAPIKey(); err != nil {
		return reservation{}, err
	}
	id, place, err := m.authorized().Reserve(ctx, statusLists[kind])
	if err != nil {
		return reservation{}, m.explain(err)
	}
	return reservation{ID: id, Issuer: m.account.DID, Endpoint: place.Endpoint, List: place.List, Index: place.Index}, nil
}

// signerAndReservation returns the signer of a credential, and the reservation of
// --revocable or of the file of --reservation. Without either, that is the zero value.
func signerAndReservation(cmd *cobra.Command, who *signerFlags, kind string, revocable bool, path string) (*did.Signer, reservation, error) {
	var r reservation
	if revocable {
		m, err := who.connect(cmd)
		if err != nil {
			return nil, r, err
		}
		r, err = m.reserve(cmd.Context(), kind)
		return m.signer, r, err
	}
	signer, err := who.signer(cmd)
	if err != nil || path == "" {
		return signer, r, err
	}
	data, err := readFile(cmd, path, maxArtifactFile)
	if err != nil {
		return nil, r, err
	}
	if strictjson.Unmarshal(data, &r) != nil || r.ID == "" || r.Endpoint == "" {
		return nil, r, fmt.Errorf("%s is no reservation from 'molt credential reserve'", path)
	}
	if r.Issuer != signer.DID() {
		return nil, r, fmt.Errorf("%s is reserved for %s, so %s could not revoke the credential", path, r.Issuer, signer.DID())
	}
	return signer, r, nil
}
