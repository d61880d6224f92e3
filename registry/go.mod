module github.com/molt-go/molt/registry

go 1.25.0

require (
	github.com/decred/dcrd/dcrec/secp256k1/v4 v4.4.1
	github.com/molt-go/molt/internal v0.0.0-00010101000000-000000000000
	github.com/mr-tron/base58 v1.3.1
	github.com/stretchr/testify v1.12.1
	golang.org/x/crypto v0.53.0
)

require (
	go.yaml.in/yaml/v3 v3.0.5 // indirect
	golang.org/x/sys v0.46.0 // indirect
)

replace github.com/molt-go/molt/internal => ../internal

replace github.com/molt-go/molt/moltrust => ../moltrust

replace github.com/molt-go/molt/aae => ../aae

replace github.com/molt-go/molt/testvectors => ../testvectors
