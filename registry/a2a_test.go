package registry_test

import (
	"bytes"
	"encoding/json"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/registry/wallet"
)

// rpc posts a JSON-RPC request to /a2a, and returns the response.
func (w *world) rpc(method string, params object, header ...string) (response object) {
	w.Helper()
	request := must(json.Marshal(object{"jsonrpc": "2.0", "id": 7, "method": method, "params": params}))(w)
	_, status, body := w.raw(http.MethodPost, "/a2a", bytes.NewReader(request), append(header, "Content-Type", "application/json")...)
	require.Equal(w, http.StatusOK, status, body)
	require.NoError(w, json.Unmarshal([]byte(body), &response))
	return response
}

// dataOf returns the data of each part of a message.
func dataOf(t testing.TB, message any) (data []object) {
	t.Helper()
	require.NotNil(t, message)
	for _, part := range message.(object)["parts"].([]any) {
		data = append(data, part.(object)["data"].(object))
	}
	return data
}

func messageWith(part object) object { return object{"message": object{"parts": []object{part}}} }

func TestEverySkillOfTheCard(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, endorsers := w.scored()
	twin := w.agent()
	for _, endorser := range endorsers {
		w.endorse(endorser, twin.DID())
	}
	require.NoError(t, w.RunOnce(ctx))
	own := walletOn(wallet.Base, 1)
	require.NoError(t, a.client.BindWallet(ctx, a.DID(), own))
	credential := w.authorization(endorsers[0].Signer, a.DID())
	ask := func(skill string) object {
		data := object{"skill": skill, "did": a.DID(), "credential": json.RawMessage(credential)}
		return dataOf(t, w.rpc("message/send", messageWith(object{"kind": "data", "data": data}))["result"])[0]
	}

	want := map[string]object{
		"trust-score":             {"trust_score": 57.5},
		"did-resolution":          {"id": a.DID()},
		"credential-verification": {"valid": true},
		"wallet-binding":          {"payment_ready": true, "wallets": []any{object{"chain": "base", "wallet": own.Address}}},
		"sybil-detection":         {"sybil_flag": true, "sybil_penalty": 6.0},
	}
	card := w.get(w.anyone, "/.well-known/agent-card.json")
	require.Len(t, card["skills"], len(want))
	for _, skill := range card["skills"].([]any) {
		id := skill.(object)["id"].(string)
		require.NotEmpty(t, want[id])
		assert.Subset(t, ask(id), want[id])
	}
	assert.Equal(t, "127.0.0.1", card["provider"].(object)["organization"])
	assert.Equal(t, "X-MolTrust-DID", card["securitySchemes"].(object)["moltrust"].(object)["name"])

	require.NoError(t, w.anyone.Revoke(ctx, endorsers[0].Signer, credential, ""))
	assert.Subset(t, ask("credential-verification"), object{"valid": false, "error": "revoked"})
	credential = bytes.Replace(w.authorization(endorsers[0].Signer, a.DID()), []byte("transact"), []byte("endorse"), 1)
	assert.Subset(t, ask("credential-verification"), object{"valid": false, "error": "bad_signature"})
}

func TestA2AVersionsAndRefusals(t *testing.T) {
	w := newWorld(t)
	a, _ := w.scored()
	text := messageWith(object{"text": a.DID() + "\n"})
	assert.Equal(t, 63.5, dataOf(t, w.rpc("message/send", text)["result"])[0]["trust_score"])
	v1 := object{"message": object{"messageId": "m", "contextId": "c", "role": "ROLE_USER", "parts": []object{{"text": a.DID()}}}}
	answer := w.rpc("SendMessage", v1, "A2A-Version", "1.0")["result"].(object)["message"]
	assert.Equal(t, 63.5, dataOf(t, answer)[0]["trust_score"])
	assert.Subset(t, answer, object{"role": "ROLE_AGENT", "contextId": "c"})

	for _, c := range []struct {
		response object
		code     float64
		cause    string
	}{
		{w.rpc("message/send", messageWith(object{"text": "hello\x00"})), -32602, "must be a DID"},
		{w.rpc("message/send", messageWith(object{"data": object{"skill": "other"}})), -32602, "the skills are"},
		{w.rpc("message/send", messageWith(object{"data": object{"skill": "credential-verification"}})), -32602, "needs a credential"},
		{w.rpc("message/send", messageWith(object{"data": object{"skill": "wallet-binding", "did": nobody}})), -32602, "there is no agent"},
		{w.rpc("message/send", messageWith(object{"text": 1})), -32602, "text"},
		{w.rpc("message/send", object{"message": object{"parts": []object{{"text": "a"}, {"text": "b"}}}}), -32602, "one part"},
		{w.rpc("message/stream", text), -32004, "without a stream"},
		{w.rpc("tasks/get", object{"id": "1"}), -32001, "keeps no task"},
		{w.rpc("tasks/pushNotificationConfig/get", nil), -32003, "push"},
		{w.rpc("tasks/send", text), -32600, "no request of A2A"},
		{w.rpc("other", text), -32601, "other"},
		{w.rpc("SendMessage", v1, "A2A-Version", "2.0"), -32009, "2.0"},
	} {
		require.NotNil(t, c.response["error"], c.cause)
		assert.Equal(t, c.code, c.response["error"].(object)["code"], c.cause)
		assert.Contains(t, c.response["error"].(object)["message"], c.cause)
	}
}

func TestMinimumScoreOfARequester(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, endorsers := w.scored()
	send := func(text string, onParams, onMessage object, header ...string) object {
		return w.rpc("message/send", object{"metadata": onParams, "message": object{"metadata": onMessage, "parts": []object{{"text": text}}}}, header...)
	}
	demand := func(least any, id string) object {
		return object{"moltrust_min_score": least, "moltrust_requester_did": id, "other": true}
	}

	check := dataOf(t, send("Book a room", demand(63.5, a.DID()), nil)["result"])[0]
	assert.Subset(t, check, object{"requester_did": a.DID(), "min_score": 63.5, "accepted": true, "payment_ready": false})
	assert.Equal(t, w.get(w.anyone, "/skill/trust-score/"+a.DID()), check["score"])

	require.NoError(t, a.client.BindWallet(ctx, a.DID(), walletOn(wallet.Base, 1)))
	both := dataOf(t, send(endorsers[0].DID(), nil, object{"moltrust_min_score": 60}, "X-MolTrust-DID", a.DID())["result"])
	require.Len(t, both, 2)
	assert.Equal(t, endorsers[0].DID(), both[0]["did"])
	assert.Equal(t, true, both[1]["payment_ready"])

	gone := w.agent()
	require.NoError(t, gone.client.Deactivate(ctx, gone.DID(), ""))
	for name, response := range map[string]object{
		"too low":           send(a.DID(), demand(63.6, a.DID()), nil),
		"the higher of two": send(a.DID(), demand(1, a.DID()), demand(70, a.DID())),
		"withheld":          send(a.DID(), demand(0, endorsers[0].DID()), nil),
		"unknown":           send(a.DID(), demand(0, nobody), nil),
		"deactivated":       send(a.DID(), demand(0, gone.DID()), nil),
	} {
		status := response["result"].(object)["status"].(object)
		assert.Equal(t, "rejected", status["state"], name)
		data := dataOf(t, status["message"])
		require.Len(t, data, 1, name)
		assert.Subset(t, data[0], object{"accepted": false, "payment_ready": false}, name)
	}

	for i, response := range []object{
		send(a.DID(), demand("60", a.DID()), nil),
		send(a.DID(), demand(nil, a.DID()), nil),
		send(a.DID(), demand(101, a.DID()), nil),
		send(a.DID(), demand(60, ""), nil),
		send(a.DID(), demand(60, "me"), nil),
		send(a.DID(), demand(60, a.DID()), nil, "X-MolTrust-DID", nobody),
		send(a.DID(), object{"MolTrust_Min_Score": 70}, nil),
	} {
		require.NotNil(t, response["error"], i)
		assert.Equal(t, -32602.0, response["error"].(object)["code"], i)
	}
}
