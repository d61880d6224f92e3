package registry_test

// TestRegistrySuite puts this file in the place of registry/hooks_test.go. The
// registry module itself requires neither PostgreSQL's driver nor a validator.

import (
	"bytes"
	"context"
	"crypto/rand"
	"database/sql"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func newDB(t testing.TB) *sql.DB {
	server := os.Getenv("MOLT_TEST_POSTGRES")
	if server == "" {
		db := must(sql.Open("sqlite", filepath.Join(t.TempDir(), "registry.db")))(t)
		t.Cleanup(func() { _ = db.Close() })
		return db
	}
	config, schema := must(pgx.ParseConfig(server))(t), "test_"+strings.ToLower(rand.Text())
	config.RuntimeParams["search_path"] = schema
	db, admin := stdlib.OpenDB(*config), stdlib.OpenDB(*config)
	db.SetMaxOpenConns(16)
	db.SetMaxIdleConns(16)
	must(admin.Exec("CREATE SCHEMA " + schema))(t)
	t.Cleanup(func() {
		_ = db.Close()
		_, err := admin.Exec("DROP SCHEMA " + schema + " CASCADE")
		require.NoError(t, err)
		_ = admin.Close()
	})
	return db
}

var (
	description *openapi3.T
	succeeded   sync.Map // of the operations that have answered 200
)

func TestMain(m *testing.M) {
	var err error
	if description, err = openapi3.NewLoader().LoadFromFile("openapi.json"); err == nil {
		err = description.Validate(context.Background())
	}
	if err != nil {
		fmt.Println("openapi.json:", err)
		os.Exit(1)
	}
	status := m.Run()
	for path, item := range description.Paths.Map() {
		for method := range item.Operations() {
			if _, ok := succeeded.Load(method + " " + path); !ok {
				fmt.Println("no test has seen a 200 from", method, path)
				status = 1
			}
		}
	}
	os.Exit(status)
}

// observe checks every answer against the OpenAPI file, and every request that succeeded.
func observe(t testing.TB, h http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var sent bytes.Buffer
		r.Body = io.NopCloser(io.TeeReader(r.Body, &sent))
		answer := httptest.NewRecorder()
		h.ServeHTTP(answer, r)
		if method, path, routed := strings.Cut(r.Pattern, " "); routed {
			item, values := description.Paths.Value(path), map[string]string{}
			for _, name := range parameter.FindAllString(path, -1) {
				name = strings.Trim(name, "{}")
				values[name] = r.PathValue(name)
			}
			r.Body = io.NopCloser(&sent)
			r.Header.Set("Content-Type", "application/json")
			request := &openapi3filter.RequestValidationInput{
				Request: r, PathParams: values,
				Route:   &routers.Route{Spec: description, Path: path, PathItem: item, Method: method, Operation: item.GetOperation(method)},
				Options: &openapi3filter.Options{AuthenticationFunc: openapi3filter.NoopAuthenticationFunc, SkipSettingDefaults: true},
			}
			if answer.Code == http.StatusOK {
				succeeded.Store(r.Pattern, true)
				assert.NoError(t, openapi3filter.ValidateRequest(r.Context(), request), r.Pattern)
			}
			assert.NoError(t, openapi3filter.ValidateResponse(r.Context(), &openapi3filter.ResponseValidationInput{
				RequestValidationInput: request, Status: answer.Code, Header: answer.Header(), Body: io.NopCloser(bytes.NewReader(answer.Body.Bytes())),
			}), r.Pattern)
		}
		maps.Copy(w.Header(), answer.Header())
		w.WriteHeader(answer.Code)
		_, _ = answer.Body.WriteTo(w)
	})
}
