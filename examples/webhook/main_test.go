package main

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua/moltuatest"
)

func TestWebhook(t *testing.T) {
	carrier := moltuatest.NewCarrier()
	serve := func(r *http.Request) *httptest.ResponseRecorder {
		w := httptest.NewRecorder()
		webhook(carrier.SIM).ServeHTTP(w, r)
		return w
	}
	assert.Contains(t, serve(carrier.Valid("hi")).Body.String(), carrier.Caller.Number.String()+" said: hi")
	assert.Equal(t, http.StatusUnauthorized, serve(carrier.Tampered("hi")).Code)
	carrier.Attestation = moltprotocol.AttestationB
	assert.Equal(t, http.StatusForbidden, serve(carrier.Valid("hi")).Code)
}
