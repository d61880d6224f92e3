package jws

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/strictjson"
)

const (
	revocationTimeout  = 10 * time.Second
	maxRevocationBytes = 64 << 10
)

// checkRevocation takes step 8. It caches nothing.
func (v *Verifier) checkRevocation(ctx context.Context, t *token) error {
	if t.RevocationCheck == "" {
		return nil
	}
	revoked, err := v.revoked(ctx, t)
	switch {
	case err != nil:
		return &Rejection{stepRevocation, "revocation_status_indeterminate", err}
	case revoked:
		return reject(stepRevocation, "revoked")
	}
	return nil
}

func (v *Verifier) revoked(ctx context.Context, t *token) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, revocationTimeout)
	defer cancel()
	// As in RFC 6570, a value stays one value wherever it stands in the URL.
	escape := func(s string) string { return strings.ReplaceAll(url.QueryEscape(s), "+", "%20") }
	address := strings.NewReplacer("{id}", escape(t.ID), "{did}", escape(t.Subject)).Replace(t.RevocationCheck)
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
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
