package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/internal/strictjson"
)

// A draft is what is known of a new envelope before its terms are read.
type draft struct {
	parent         *aae.Envelope // nil at the top of a chain
	issuer, holder string
	now            time.Time
	key            keyHolder
	// defaultLife applies if nothing else gives an end. With zero, that is an error.
	defaultLife time.Duration
}

func (f *grantFlags) fromFlags(cmd *cobra.Command, d draft) (*aae.Envelope, error) {
	endpoint, err := f.revocationEndpoint(d.key)
	if err != nil {
		return nil, err
	}
	if d.parent == nil && f.life == 0 {
		return nil, usagef("say how long it lasts with --valid-for")
	}
	var refused error
	fill := func(t *aae.Terms) {
		t.Validity.RevocationEndpoint = endpoint
		if f.life != 0 {
			t.Validity.ExpiresAt = t.Validity.IssuedAt.Add(time.Duration(f.life))
		}
		refused = f.apply(t)
	}
	var e *aae.Envelope
	if d.parent != nil {
		e, err = d.parent.Delegate(d.holder, d.now, fill)
	} else {
		t := aae.Terms{Validity: aae.Validity{Issuer: d.issuer, HolderBinding: d.holder, IssuedAt: d.now}}
		fill(&t)
		e, err = aae.New(t, aaeOptions(cmd)...)
	}
	return e, cmp.Or(refused, err)
}

// revocationEndpoint returns that of the flags, or of the registry where the key has its account.
func (f *grantFlags) revocationEndpoint(key keyHolder) (string, error) {
	if f.endpoint != "" {
		return f.endpoint, nil
	}
	if err := f.who.useRegistry(key); err != nil {
		return "", fmt.Errorf("an envelope says where it can be revoked: %w", err)
	}
	return revocationRoute(f.who.sources.registryURL) + "{id}", nil
}

// revocationRoute spells a registry's route with HTTPS, as an envelope must. Verifiers
// take that spelling for a registry that they know on plain HTTP.
func revocationRoute(registryURL string) string {
	_, address, _ := strings.Cut(registryURL, "://")
	return "https://" + strings.TrimRight(address, "/") + "/revocation/"
}

// fromFile fills in what the file's validity leaves out, and refuses a flag that the file contradicts.
func (f *grantFlags) fromFile(cmd *cobra.Command, d draft) (*aae.Envelope, error) {
	file, err := readAAEFile(cmd, f.envelope)
	if err != nil {
		return nil, err
	}
	if !file.signed() {
		if file.data, err = f.complete(file.data, d); err != nil {
			return nil, file.explain(err)
		}
	}
	e, err := file.envelope(cmd)
	if err != nil {
		return nil, err
	}
	if err := checkNothingIsIdle(file.data, e, d.parent); err != nil {
		return nil, file.explain(err)
	}
	switch v := e.Terms().Validity; {
	case v.Issuer != d.issuer:
		err = fmt.Errorf("its issuer is %s, but the key signs as %s; leave validity.issuer out", v.Issuer, d.issuer)
	case d.holder != "" && v.HolderBinding != d.holder:
		err = fmt.Errorf("its holder is %s, but --holder is %s; keep one", v.HolderBinding, d.holder)
	case f.endpoint != "" && v.RevocationEndpoint != f.endpoint,
		cmd.Flags().Changed("registry-url") && !strings.HasPrefix(v.RevocationEndpoint, revocationRoute(f.who.sources.registryURL)):
		err = fmt.Errorf("its revocation endpoint is %s, but a flag names another place; keep one", v.RevocationEndpoint)
	case f.life != 0 && e.End().Sub(v.IssuedAt) != time.Duration(f.life):
		err = fmt.Errorf("it lasts %s, but --valid-for is %s; keep one", e.End().Sub(v.IssuedAt), &f.life)
	case !d.now.Before(e.End()):
		err = fmt.Errorf("it ended at %s; leave issuedAt and expiresAt out, and give --valid-for", e.End().Format(time.RFC3339))
	case d.parent != nil:
		err = aae.CheckAttenuation(d.parent, e)
	}
	return e, file.explain(err)
}

// checkNothingIsIdle refuses what reads as a restriction and has no effect. Verifiers
// pass over an unknown member, but here it may be a misspelt end that has been filled in.
func checkNothingIsIdle(data []byte, e, parent *aae.Envelope) error {
	var known struct {
		Mandate     json.RawMessage `json:"mandate"`
		Constraints json.RawMessage `json:"constraints"`
		Validity    aae.Validity    `json:"validity"`
	}
	if err := strictjson.UnmarshalClosed(data, &known); err != nil {
		return fmt.Errorf("%w; it would have no effect, so correct or remove it", err)
	}
	inherited := parent.Terms().Mandate.DeniedActions
	for _, pattern := range e.Terms().Mandate.DeniedActions {
		if !onePattern(pattern) && !slices.Contains(inherited, pattern) {
			return fmt.Errorf("mandate.deniedActions: %q is not one pattern; give each an entry of its own", pattern)
		}
	}
	return nil
}

// complete adds the missing members of validity. It leaves every other member as it
// was written, so that package aae judges what the author wrote.
func (f *grantFlags) complete(data []byte, d draft) ([]byte, error) {
	var top map[string]json.RawMessage
	if err := strictjson.Check(data); err != nil {
		return nil, err
	}
	validity := map[string]any{}
	if written := strictjson.Member(data, "validity"); strictjson.Unmarshal(data, &top) != nil || written != nil && written[0] != '{' {
		return nil, errors.New("an envelope is an object that holds the objects mandate, constraints and validity")
	}
	for name, value := range strictjson.Members(top["validity"]) {
		validity[string(name)] = json.RawMessage(value)
	}
	start := d.now
	if parentStart := d.parent.Terms().Validity.IssuedAt; start.Before(parentStart) {
		start = parentStart
	}
	// A time that cannot be read is reported when the envelope is parsed.
	_ = json.Unmarshal(strictjson.Member(top["validity"], "issuedAt"), &start)
	for _, member := range []struct {
		name  string
		value func() (any, error)
	}{
		{"issuer", func() (any, error) { return d.issuer, nil }},
		{"holderBinding", func() (any, error) { return d.namedHolder() }},
		{"issuedAt", func() (any, error) { return start, nil }},
		{"expiresAt", func() (any, error) { return f.end(top["constraints"], start, d) }},
		{"revocationEndpoint", func() (any, error) { return f.revocationEndpoint(d.key) }},
	} {
		if validity[member.name] != nil {
			continue
		}
		value, err := member.value()
		if err != nil {
			return nil, err
		}
		validity[member.name] = value
	}
	var err error
	if top["validity"], err = strictjson.Marshal(validity); err != nil {
		return nil, err
	}
	return strictjson.Marshal(top)
}

func (d draft) namedHolder() (string, error) {
	if d.holder == "" {
		return "", usagef("it names no holder, so give --holder")
	}
	return d.holder, nil
}

// end returns the expiry for a file that has none.
func (f *grantFlags) end(constraints []byte, start time.Time, d draft) (time.Time, error) {
	var ttl int32
	_ = json.Unmarshal(strictjson.Member(strictjson.Member(constraints, "duration"), "ttl"), &ttl) // Parsing reports a bad one.
	switch {
	case f.life != 0:
		return start.Add(time.Duration(f.life)), nil
	case ttl > 0:
		return start.Add(time.Duration(ttl) * time.Second), nil
	case d.parent != nil:
		return d.parent.End(), nil
	case d.defaultLife != 0:
		return start.Add(d.defaultLife), nil
	}
	return time.Time{}, usagef("it does not say when it ends, so give --valid-for")
}
