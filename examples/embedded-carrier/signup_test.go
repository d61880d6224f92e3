package main

import (
	"database/sql"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltsim"
)

func TestSignUp(t *testing.T) {
	db, err := sql.Open("sqlite", filepath.Join(t.TempDir(), "service.db"))
	require.NoError(t, err)
	defer db.Close()
	c, err := newCarrier(t.Context(), t.TempDir(), db, "https://service.example/agents", io.Discard)
	require.NoError(t, err)
	post := func(authorization, body string) *httptest.ResponseRecorder {
		r := httptest.NewRequest(http.MethodPost, "/signup", strings.NewReader(body))
		r.Header.Set("Authorization", authorization)
		w := httptest.NewRecorder()
		requireToken("secret", signUp(c)).ServeHTTP(w, r)
		return w
	}

	assert.Equal(t, http.StatusUnauthorized, post("", `{"name":"a"}`).Code)
	assert.Equal(t, http.StatusUnauthorized, post("Bearer wrong", `{"name":"a"}`).Code)
	assert.Equal(t, http.StatusBadRequest, post("Bearer secret", "name=a").Code)
	assert.Equal(t, http.StatusBadRequest, post("Bearer secret", `{"name":"`+strings.Repeat("a", 1024)+`"}`).Code)

	w := post("Bearer secret", `{"name":"buyer","policy":"public"}`)
	require.Equal(t, http.StatusOK, w.Code)
	assert.Equal(t, "no-store", w.Header().Get("Cache-Control"))
	sim, err := moltsim.Parse(w.Body.Bytes())
	require.NoError(t, err)
	assert.Equal(t, sim.PublicKey, sim.PrivateKey.PublicKey(), "the MoltSIM is whole")

	var enrolled []moltnumber.Number
	for agent, err := range c.Agents(t.Context()) {
		require.NoError(t, err)
		assert.Equal(t, "buyer", agent.Settings.Name)
		assert.EqualValues(t, "registered_only", agent.Settings.Policy, "a user chooses only the name")
		enrolled = append(enrolled, agent.Number)
	}
	assert.Equal(t, []moltnumber.Number{sim.Number}, enrolled, "a refused request enrols nobody")

	require.NoError(t, db.Close())
	assert.Equal(t, http.StatusInternalServerError, post("Bearer secret", `{"name":"a"}`).Code)
}
