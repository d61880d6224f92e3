package carrier

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
)

// maxFormerKeys bounds the signatures on a delivery.
const maxFormerKeys = 8

// RotateKey makes next the Key, under a certificate from Root. The old key signs a
// succession and joins FormerKeys, so every MoltSIM goes on verifying, and can be
// refreshed. Each nation that has a Delegation needs one for next among delegations.
//
// Store the changed fields, and then give them to each replica with
// [Carrier.UseKeys] or [New]. After an error cfg is unchanged.
func (cfg *Config) RotateKey(next crypto.Signer, certificate certchain.CarrierCertificate, delegations ...certchain.Delegation) error {
	if certificate.Carrier != cfg.Certificate.Carrier {
		return fmt.Errorf("%w rotation: the certificate is for %q, not %q", ErrMalformed, certificate.Carrier, cfg.Certificate.Carrier)
	}
	succession, err := certchain.IssueSuccession(certchain.Succession{Carrier: certificate.Carrier, To: certificate.CarrierKey, IssuedAt: cfg.now()}, cfg.Key)
	if err != nil {
		return fmt.Errorf("%w rotation: %w", ErrMalformed, err)
	}
	rotated := *cfg
	rotated.Key, rotated.Certificate, rotated.AllowExpiredCertificate = next, certificate, false
	rotated.Successions = append(slices.Clone(cfg.Successions), succession)
	rotated.FormerKeys = append(slices.Clone(cfg.FormerKeys), cfg.Key)
	rotated.Nations = slices.Clone(cfg.Nations)
	if err := errors.Join(rotated.checkKeys(), rotated.redelegate(delegations)); err != nil {
		return fmt.Errorf("%w rotation: %w", ErrMalformed, err)
	}
	rotated.AllowExpiredCertificate = cfg.AllowExpiredCertificate
	*cfg = rotated
	return nil
}

// redelegate replaces each nation's delegation, which names the old key.
func (cfg *Config) redelegate(delegations []certchain.Delegation) (faults error) {
	for i, n := range cfg.Nations {
		if n.Delegation == nil {
			continue
		}
		err := fmt.Errorf("its owner has to delegate to the key %s: %w", cfg.Certificate.CarrierKey, certchain.ErrMissing)
		if j := slices.IndexFunc(delegations, func(d certchain.Delegation) bool { return d.Nation == n.Code }); j >= 0 {
			delegation := delegations[j]
			err = delegation.Verify(n.trusted(), cfg.Certificate.Carrier, cfg.Certificate.CarrierKey, cfg.now())
			cfg.Nations[i].Delegation = &delegation
		}
		if err != nil {
			faults = errors.Join(faults, fmt.Errorf("the nation %s: %w", n.Code, err))
		}
	}
	return faults
}

// WithdrawKey takes a key out of FormerKeys. A webhook whose MoltSIM holds it then
// refuses every delivery until that is refreshed, which the successions still allow.
// Withdrawing a key twice is no error.
func (cfg *Config) WithdrawKey(key moltprotocol.PublicKey) error {
	switch {
	case key == cfg.Certificate.CarrierKey:
		return fmt.Errorf("%w withdrawal: %s is the key in use, so rotate first", ErrMalformed, key)
	case !cfg.replaced(key):
		return fmt.Errorf("%w withdrawal: the carrier has never had the key %s", ErrMalformed, key)
	}
	cfg.FormerKeys = slices.DeleteFunc(slices.Clone(cfg.FormerKeys), func(former crypto.Signer) bool {
		public, err := moltprotocol.PublicKeyOf(former)
		return err == nil && public == key
	})
	return nil
}

// UseKeys makes a running carrier take Key, Certificate, Root, Successions,
// FormerKeys and its nations' delegations from cfg, as after a rotation, a withdrawal
// or a renewal. It reads no other field, and the roots that it trusts for other
// carriers stay as they are. It refuses a Key that its own does not lead to.
func (c *Carrier) UseKeys(cfg Config) error {
	if !c.usable() {
		return errNotMade
	}
	next := c.cfg
	next.Key, next.Certificate, next.Root = cfg.Key, cfg.Certificate, cfg.Root
	next.Successions, next.FormerKeys = cfg.Successions, cfg.FormerKeys
	next.Nations = slices.Clone(next.Nations)
	for i, n := range next.Nations {
		next.Nations[i].Delegation = nil
		if j := slices.IndexFunc(cfg.Nations, func(given Nation) bool { return given.Code == n.Code }); j >= 0 {
			next.Nations[i].Delegation = cfg.Nations[j].Delegation
		}
	}
	for {
		current := c.identity.Load()
		err := errors.Join(next.checkKeys(), next.completeNations())
		if err == nil && next.Certificate.Carrier != current.Domain() {
			err = fmt.Errorf("the Certificate is for %q, not %q", next.Certificate.Carrier, current.Domain())
		}
		if err == nil {
			err = certchain.VerifySuccessions(next.Successions, current.Domain(), current.Certificate.CarrierKey, next.Certificate.CarrierKey)
		}
		if err != nil {
			return fmt.Errorf("%w keys: %w", ErrMalformed, err)
		}
		if c.identity.CompareAndSwap(current, next.identity()) {
			c.logAction(context.Background(), "use-keys", "key", next.Certificate.CarrierKey, "former_keys", len(next.FormerKeys))
			return nil
		}
	}
}

func (cfg *Config) now() time.Time {
	if cfg.Clock == nil {
		return time.Now()
	}
	return cfg.Clock()
}

// replaced reports whether a succession leads away from the key.
func (cfg *Config) replaced(key moltprotocol.PublicKey) bool {
	return slices.ContainsFunc(cfg.Successions, func(s certchain.Succession) bool { return s.From == key })
}

func (cfg *Config) checkKeys() error {
	key, err := moltprotocol.PublicKeyOf(cfg.Key)
	switch {
	case err != nil:
		return fmt.Errorf("the Key: %w", err)
	case cfg.Certificate.CarrierKey != key:
		return errors.New("the Certificate is missing, or is for another key")
	case len(cfg.FormerKeys) > maxFormerKeys:
		return fmt.Errorf("at most %d former keys can be in force, so withdraw one", maxFormerKeys)
	}
	err = cfg.Certificate.Verify([]certchain.Root{cfg.Root}, cfg.now())
	if err != nil && (!cfg.AllowExpiredCertificate || !errors.Is(err, certchain.ErrExpired)) {
		return err
	}
	if len(cfg.Successions) > 0 {
		if err := certchain.VerifySuccessions(cfg.Successions, cfg.Certificate.Carrier, cfg.Successions[0].From, key); err != nil {
			return err
		}
	}
	for i, former := range cfg.FormerKeys {
		public, err := moltprotocol.PublicKeyOf(former)
		if err != nil {
			return fmt.Errorf("former key %d: %w", i+1, err)
		}
		if !cfg.replaced(public) {
			return fmt.Errorf("no succession leads from the former key %s", public)
		}
	}
	return nil
}
