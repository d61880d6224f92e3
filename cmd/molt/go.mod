module github.com/molt-go/molt/cmd/molt

go 1.26.0

require (
	github.com/jackc/pgx/v5 v5.13.0
	github.com/modelcontextprotocol/go-sdk v1.8.0
	github.com/molt-go/molt/aae v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/carrier v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/certchain v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/contrib/moltmcp v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/internal v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/moltnumber v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/moltprotocol v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/moltrust v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/moltsim v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/moltua v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/registry v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/testvectors v0.0.0-20261220061204-e0e4c2343cf7
	github.com/spf13/cobra v1.10.2
	github.com/stretchr/testify v1.12.1
	go.opentelemetry.io/otel v1.46.0
	go.opentelemetry.io/otel/sdk/metric v1.46.0
	modernc.org/sqlite v1.58.0
)

require (
	github.com/cespare/xxhash/v2 v2.3.0 // indirect
	github.com/go-logr/logr v1.4.4 // indirect
	github.com/go-logr/stdr v1.2.2 // indirect
	go.opentelemetry.io/auto/sdk v1.2.1 // indirect
	go.opentelemetry.io/otel/metric v1.46.0 // indirect
	go.opentelemetry.io/otel/sdk v1.46.0 // indirect
	go.opentelemetry.io/otel/trace v1.46.0 // indirect
)

require (
	github.com/decred/dcrd/dcrec/secp256k1/v4 v4.4.1 // indirect
	github.com/dustin/go-humanize v1.0.1 // indirect
	github.com/google/jsonschema-go v0.4.3 // indirect
	github.com/google/uuid v1.6.0 // indirect
	github.com/gowebpki/jcs v1.0.2 // indirect
	github.com/inconshreveable/mousetrap v1.1.0 // indirect
	github.com/jackc/pgpassfile v1.0.0 // indirect
	github.com/jackc/pgservicefile v0.0.0-20240606120523-5a60cdf6a761 // indirect
	github.com/jackc/puddle/v2 v2.2.3 // indirect
	github.com/mattn/go-isatty v0.0.24 // indirect
	github.com/molt-go/molt/contrib/moltotel v0.0.0-20261220061204-e0e4c2343cf7
	github.com/mr-tron/base58 v1.3.1 // indirect
	github.com/ncruces/go-strftime v1.0.0 // indirect
	github.com/remyoudompheng/bigfft v0.0.0-20230129092748-24d4a6f8daec // indirect
	github.com/segmentio/asm v1.1.3 // indirect
	github.com/segmentio/encoding v0.5.4 // indirect
	github.com/spf13/pflag v1.0.9
	github.com/yosida95/uritemplate/v3 v3.0.2 // indirect
	go.yaml.in/yaml/v3 v3.0.5
	golang.org/x/crypto v0.53.0 // indirect
	golang.org/x/oauth2 v0.35.0 // indirect
	golang.org/x/sync v0.22.0 // indirect
	golang.org/x/sys v0.47.0 // indirect
	golang.org/x/text v0.41.0
	golang.org/x/time v0.15.0 // indirect
	modernc.org/libc v1.75.6 // indirect
	modernc.org/mathutil v1.7.1 // indirect
	modernc.org/memory v1.12.1 // indirect
)
