package jws

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/molt-go/molt/aae/internal/standing"
	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/revocation"
)

const (
	revocationTimeout  = 10 * time.Second
	maxRevocationBytes = 64 << 10
)

func (v *Verifier) revocable(t *token) bool {
	return t.RevocationCheck != "" || v.config.Revocation != nil
}

// checkRevocation takes step 8 for the envelope at a position in the chain.
func (t *trial) checkRevocation(ctx context.Context, of *token, position int) error {
	source := t.config.Revocation
	if source == nil {
		source = revocation.SkipChecks()
	}
	err := standing.Check(ctx, t.config.Resolver, source, t.chain, position)
	revoked := errors.Is(err, moltrust.ErrRevoked)
	if err == nil && of.RevocationCheck != "" {
		revoked, err = t.askEndpoint(ctx, of)
	}
	switch {
	case revoked:
		return &Rejection{stepRevocation, "revoked", err}
	case err != nil:
		return &Rejection{stepRevocation, "revocation_status_indeterminate", err}
	}
	return nil
}

// askEndpoint caches nothing. Its answer is not that of §2.11.2, and names no credential.
func (v *Verifier) askEndpoint(ctx context.Context, t *token) (revoked bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, revocationTimeout)
	defer cancel()
	// As in RFC 6570, a value stays one value wherever it stands in the URL.
	escape := func(s string) string { return strings.ReplaceAll(url.QueryEscape(s), "+", "%20") }
	address := strings.NewReplacer("{id}", escape(t.ID), "{did}", escape(t.Subject)).Replace(t.RevocationCheck)
	ref := revocation.Ref{Issuer: t.Issuer, Location: revocation.Location{Endpoint: address}}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, ref.EndpointURL(), nil)
	if err != nil {
		return false, err
	}
	req.Header.Set("Accept", "application/json")
	resp, err := v.config.HTTPClient.Do(req)
	if err != nil {
		return false, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return false, fmt.Errorf("the endpoint answered %d", resp.StatusCode)
	}
	body, err := netguard.ReadAll(resp.Body, maxRevocationBytes)
	if err != nil {
		return false, err
	}
	var status struct {
		Revoked *bool `json:"revoked"`
	}
	if err := strictjson.Unmarshal(body, &status); err != nil {
		return false, err
	}
	if status.Revoked == nil {
		return false, errors.New(`the answer has no "revoked"`)
	}
	return *status.Revoked, nil
}
