//go:build tools

package e2e

// testdata/registry_hooks_test.go needs these, and go mod tidy does not look there.
import (
	_ "github.com/getkin/kin-openapi/openapi3"
	_ "github.com/getkin/kin-openapi/openapi3filter"
	_ "github.com/getkin/kin-openapi/routers"
)
