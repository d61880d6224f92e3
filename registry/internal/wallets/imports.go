package wallets

import (
	"cmp"
	"strconv"

	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
	"github.com/molt-go/molt/registry/wallet"
)

// ImportScore serves POST /identity/import-score.
func (h *Handlers) ImportScore(c *api.Call) (any, error) {
	var request wire.ImportRequest
	if err := c.Decode(&request); err != nil {
		return nil, err
	}
	value, err := strconv.ParseFloat(string(request.Score), 64)
	if err != nil || value < 0 || value > 1 {
		return nil, api.Malformed.Errorf("external_score must be a number from 0 to 1")
	}
	if err := cmp.Or(api.CheckDID("moltrust_did", request.DID), api.CheckDID("external_did", request.ExternalDID),
		api.RequireText("external_system", request.System, wire.MaxNameBytes), c.ActsFor(request.DID)); err != nil {
		return nil, err
	}
	// Scoring it alone both checks it and gives its worth under this registry's parameters.
	evidence := score.Import{Agent: request.DID, System: request.System, Score: value, ImportedAt: c.Now.Time}
	worth, err := h.Scores.Rescore(request.DID, []score.Evidence{evidence}, c.Now.Time)
	if err != nil {
		return nil, err
	}
	mapped := score.Result{Score: worth.Breakdown.Imported}.Published()
	answer := map[string]any{"moltrust_did": request.DID, "external_score": value, "mapped_score": mapped, "source": request.System}
	bridge, err := signedBridge(c, h.Store.Reader, request)
	if err != nil {
		return nil, err
	}
	message := wallet.ImportMessage(request.ExternalDID, request.DID, string(request.Score))
	if err := h.verify(c, wallet.Chain(bridge.Chain), bridge.Address, message, request.Proof); err != nil {
		return nil, err
	}
	return answer, h.Store.Write(c.Ctx, func(w *store.Writer) error {
		current, err := signedBridge(c, w.Reader, request)
		if err != nil {
			return err
		}
		if current.Address != bridge.Address {
			return api.Conflict.Errorf("another wallet has just signed the bridge")
		}
		if err := w.PutImport(c.Ctx, store.Import{DID: request.DID, System: request.System, External: request.ExternalDID, Score: value, ReceivedAt: c.Now}); err != nil {
			return err
		}
		imports, err := w.Imports(c.Ctx, request.DID)
		if len(imports) > maxImports {
			return api.Conflict.Errorf("an agent imports from at most %d systems", maxImports)
		}
		return err
	})
}

func signedBridge(c *api.Call, db store.Reader, request wire.ImportRequest) (store.Bridge, error) {
	bridge, err := db.Bridge(c.Ctx, request.ExternalDID)
	bridged, err := api.Exists(err)
	if err == nil && (!bridged || bridge.DID != request.DID || bridge.Address == "") {
		err = api.Forbidden.Errorf("an import needs a bridge from %s to %s that a wallet signed", request.ExternalDID, request.DID)
	}
	return bridge, err
}
