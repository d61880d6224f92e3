package store

import "context"

// A Wallet is an agent's address on one chain.
type Wallet struct{ DID, Chain, Address string }

func (w *Wallet) fields() []any { return []any{&w.DID, &w.Chain, &w.Address} }

// Wallets lists an agent's wallets.
func (r Reader) Wallets(ctx context.Context, did string) ([]Wallet, error) {
	return all[Wallet](ctx, r, `SELECT did, chain, address FROM registry_wallets WHERE did = ? ORDER BY chain`, did)
}

// WalletAt finds a binding of an address, on any chain.
func (r Reader) WalletAt(ctx context.Context, address string) (Wallet, error) {
	return one[Wallet](ctx, r, `SELECT did, chain, address FROM registry_wallets WHERE address = ? LIMIT 1`, address)
}

// Bind stores a binding.
func (w *Writer) Bind(ctx context.Context, b Wallet) error {
	return w.insert(ctx, "", "registry_wallets (did, chain, address)", b.fields()...)
}

// Unbind removes a binding, and the bridges and imports that rest on it.
func (w *Writer) Unbind(ctx context.Context, b Wallet) error {
	if err := w.exec(ctx, `DELETE FROM registry_wallets WHERE did = ? AND chain = ?`, b.DID, b.Chain); err != nil {
		return err
	}
	return w.dropBridges(ctx, b.DID, `chain = ?`, b.Chain)
}

// A Bridge links an external DID to an agent. Chain and Address name the wallet
// that signed it, if one did.
type Bridge struct{ External, DID, Basis, Chain, Address, Label, Platform string }

const bridgeColumns = `external, did, basis, chain, address, label, platform`

func (b *Bridge) fields() []any {
	return []any{&b.External, &b.DID, &b.Basis, &b.Chain, &b.Address, &b.Label, &b.Platform}
}

// Bridge finds the bridge of an external DID.
func (r Reader) Bridge(ctx context.Context, external string) (Bridge, error) {
	return one[Bridge](ctx, r, `SELECT `+bridgeColumns+` FROM registry_bridges WHERE external = ?`, external)
}

// Bridges lists the bridges to an agent.
func (r Reader) Bridges(ctx context.Context, did string) ([]Bridge, error) {
	return all[Bridge](ctx, r, `SELECT `+bridgeColumns+` FROM registry_bridges WHERE did = ? ORDER BY external`, did)
}

// PutBridge stores a bridge, in place of any other of its external DID.
func (w *Writer) PutBridge(ctx context.Context, b Bridge) error {
	if err := w.exec(ctx, `DELETE FROM registry_bridges WHERE external = ?`, b.External); err != nil {
		return err
	}
	return w.insert(ctx, "", "registry_bridges ("+bridgeColumns+")", b.fields()...)
}

// DropBridge removes a bridge, and the imports that rest on it.
func (w *Writer) DropBridge(ctx context.Context, b Bridge) error {
	return w.dropBridges(ctx, b.DID, `external = ?`, b.External)
}

func (w *Writer) dropBridges(ctx context.Context, did, where, value string) error {
	if err := w.exec(ctx, `DELETE FROM registry_bridges WHERE did = ? AND `+where, did, value); err != nil {
		return err
	}
	err := w.exec(ctx, `DELETE FROM registry_imports WHERE did = ? AND external NOT IN (SELECT external FROM registry_bridges WHERE did = ?)`, did, did)
	if err != nil {
		return err
	}
	w.touch(did)
	return nil
}

// An Import is an agent's score in another system.
type Import struct {
	DID, System, External string
	Score                 float64
	ReceivedAt            Time
}

const (
	importColumns = `did, system, external, score, received_at`
	selectImports = `SELECT ` + importColumns + ` FROM registry_imports WHERE `
)

func (i *Import) fields() []any {
	return []any{&i.DID, &i.System, &i.External, &i.Score, &i.ReceivedAt}
}

// Imports lists an agent's imports.
func (r Reader) Imports(ctx context.Context, did string) ([]Import, error) {
	return all[Import](ctx, r, selectImports+`did = ?`, did)
}

// PutImport stores an import, in place of the agent's last from that system.
func (w *Writer) PutImport(ctx context.Context, i Import) error {
	if err := w.exec(ctx, `DELETE FROM registry_imports WHERE did = ? AND system = ?`, i.DID, i.System); err != nil {
		return err
	}
	if err := w.insert(ctx, "", "registry_imports ("+importColumns+")", i.fields()...); err != nil {
		return err
	}
	w.touch(i.DID)
	return nil
}

// Unlink removes all of an agent's wallets, bridges and imports.
func (w *Writer) Unlink(ctx context.Context, did string) error {
	if err := w.exec(ctx, `DELETE FROM registry_wallets WHERE did = ?`, did); err != nil {
		return err
	}
	return w.dropBridges(ctx, did, `did = ?`, did)
}
