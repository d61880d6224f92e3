module github.com/molt-go/molt/contrib/moltotel

go 1.25.0

require (
	github.com/molt-go/molt/aae v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/carrier v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/certchain v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/moltnumber v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/moltprotocol v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/moltrust v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/moltsim v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/moltua v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/registry v0.0.0-20261220061204-e0e4c2343cf7
	github.com/stretchr/testify v1.12.1
	go.opentelemetry.io/otel v1.46.0
	go.opentelemetry.io/otel/metric v1.46.0
	go.opentelemetry.io/otel/sdk v1.46.0
	go.opentelemetry.io/otel/sdk/metric v1.46.0
	go.opentelemetry.io/otel/trace v1.46.0
)

require (
	github.com/cespare/xxhash/v2 v2.3.0 // indirect
	github.com/decred/dcrd/dcrec/secp256k1/v4 v4.4.1 // indirect
	github.com/go-logr/logr v1.4.4 // indirect
	github.com/go-logr/stdr v1.2.2 // indirect
	github.com/google/uuid v1.6.0 // indirect
	github.com/gowebpki/jcs v1.0.2 // indirect
	github.com/molt-go/molt/internal v0.0.0-20261220061204-e0e4c2343cf7 // indirect
	github.com/mr-tron/base58 v1.3.1 // indirect
	go.opentelemetry.io/auto/sdk v1.2.1 // indirect
	go.yaml.in/yaml/v3 v3.0.5 // indirect
	golang.org/x/crypto v0.53.0 // indirect
	golang.org/x/sys v0.47.0 // indirect
)

replace (
	github.com/molt-go/molt/aae => ../../aae
	github.com/molt-go/molt/carrier => ../../carrier
	github.com/molt-go/molt/certchain => ../../certchain
	github.com/molt-go/molt/internal => ../../internal
	github.com/molt-go/molt/moltnumber => ../../moltnumber
	github.com/molt-go/molt/moltprotocol => ../../moltprotocol
	github.com/molt-go/molt/moltrust => ../../moltrust
	github.com/molt-go/molt/moltsim => ../../moltsim
	github.com/molt-go/molt/moltua => ../../moltua
	github.com/molt-go/molt/registry => ../../registry
	github.com/molt-go/molt/testvectors => ../../testvectors
)
