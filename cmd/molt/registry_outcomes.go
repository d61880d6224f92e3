package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/moltrust/flagscore"
	"github.com/molt-go/molt/moltrust/flagscore/polymarket"
	"github.com/molt-go/molt/registry"
)

// outcomeFlags are those of "registry serve" for market flags and their outcomes (§11).
type outcomeFlags struct {
	cmd                    *cobra.Command
	polymarket, anchor     bool
	polymarketURL, webhook string
}

func addOutcomeFlags(cmd *cobra.Command) *outcomeFlags {
	f := &outcomeFlags{cmd: cmd}
	flags := cmd.Flags()
	flags.BoolVar(&f.polymarket, "polymarket", false, "settle open market flags by the results of Polymarket's markets")
	flags.StringVar(&f.polymarketURL, "polymarket-url", "", "read those results from the Gamma API at this `URL` (default: Polymarket's own)")
	flags.StringVar(&f.webhook, "flag-webhook", "", "post each confirmed market flag to this `URL` (or set MOLT_FLAG_WEBHOOK)")
	flags.BoolVar(&f.anchor, "anchor-flagscore", false, "publish a chain anchor of the market flags' track record (FlagScore) after each quarter")
	return f
}

func (f *outcomeFlags) configure(c *registry.Config) error {
	if err := refuseEmptyFlags(f.cmd, "polymarket-url", "flag-webhook"); err != nil {
		return err
	}
	c.AnchorFlagScore = f.anchor
	if f.polymarket || f.polymarketURL != "" {
		source, err := polymarket.New(polymarket.Config{URL: f.polymarketURL})
		if err != nil {
			return usagef("--polymarket-url: %w", err)
		}
		c.Settlements = source
	}
	if address := cmp.Or(f.webhook, os.Getenv("MOLT_FLAG_WEBHOOK")); address != "" {
		if u, err := url.Parse(address); err != nil || u.Host == "" || u.Scheme != "https" && u.Scheme != "http" {
			return usagef("--flag-webhook needs an https:// or http:// URL")
		}
		c.OnConfirmedFlag = func(ctx context.Context, flag flagscore.Flag, outcome flagscore.Outcome) error {
			return postConfirmedFlag(ctx, address, flag, outcome)
		}
	}
	return nil
}

func postConfirmedFlag(ctx context.Context, address string, flag flagscore.Flag, outcome flagscore.Outcome) error {
	body, err := json.Marshal(map[string]any{"flag": flag, "outcome": outcome})
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, address, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := (&http.Client{CheckRedirect: netguard.NoRedirects}).Do(request)
	if err != nil {
		// The outer error quotes the URL, which often holds a token.
		return fmt.Errorf("the webhook: %w", errors.Unwrap(err))
	}
	defer response.Body.Close()
	if response.StatusCode/100 != 2 {
		return fmt.Errorf("the webhook answered %d", response.StatusCode)
	}
	return nil
}
