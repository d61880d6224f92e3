module github.com/molt-go/molt/e2e

go 1.26.0

require (
	github.com/a2aproject/a2a-go v0.3.15
	github.com/casbin/casbin/v2 v2.135.0
	github.com/cedar-policy/cedar-go v1.9.3
	github.com/ethereum/go-ethereum v1.16.9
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
	github.com/riverqueue/river v0.51.2
	github.com/riverqueue/river/riverdriver/riverpgxv5 v0.51.2
	github.com/stretchr/testify v1.12.1
	modernc.org/sqlite v1.58.0
)

require (
	github.com/ProjectZKM/Ziren/crates/go-runtime/zkvm_runtime v0.0.0-20251001021608-1fe7b43fc4d6 // indirect
	github.com/bits-and-blooms/bitset v1.20.0 // indirect
	github.com/consensys/gnark-crypto v0.18.0 // indirect
	github.com/crate-crypto/go-eth-kzg v1.4.0 // indirect
	github.com/crate-crypto/go-ipa v0.0.0-20240724233137-53bbb0ceb27a // indirect
	github.com/ethereum/c-kzg-4844/v2 v2.1.5 // indirect
	github.com/ethereum/go-verkle v0.2.2 // indirect
	github.com/go-openapi/jsonpointer v0.22.5 // indirect
	github.com/go-openapi/swag/jsonname v0.25.5 // indirect
	github.com/google/jsonschema-go v0.4.3 // indirect
	github.com/holiman/uint256 v1.3.2 // indirect
	github.com/riverqueue/river/riverdriver v0.51.2 // indirect
	github.com/riverqueue/river/rivershared v0.51.2 // indirect
	github.com/riverqueue/river/rivertype v0.51.2 // indirect
	github.com/santhosh-tekuri/jsonschema/v6 v6.0.3 // indirect
	github.com/segmentio/asm v1.1.3 // indirect
	github.com/segmentio/encoding v0.5.4 // indirect
	github.com/supranational/blst v0.3.16-0.20250831170142-f48500c1fdbe // indirect
	github.com/tidwall/gjson v1.20.0 // indirect
	github.com/tidwall/match v1.2.0 // indirect
	github.com/tidwall/pretty v1.2.1 // indirect
	github.com/tidwall/sjson v1.2.5 // indirect
	github.com/yosida95/uritemplate/v3 v3.0.2 // indirect
	go.yaml.in/yaml/v4 v4.0.0 // indirect
	golang.org/x/oauth2 v0.35.0 // indirect
	golang.org/x/time v0.15.0 // indirect
)

require (
	github.com/bmatcuk/doublestar/v4 v4.6.1 // indirect
	github.com/casbin/govaluate v1.3.0 // indirect
	github.com/decred/dcrd/dcrec/secp256k1/v4 v4.4.1 // indirect
	github.com/dustin/go-humanize v1.0.1 // indirect
	github.com/getkin/kin-openapi v0.153.0
	github.com/go-json-experiment/json v1.27.2 // indirect
	github.com/google/uuid v1.6.0 // indirect
	github.com/gowebpki/jcs v1.0.2 // indirect
	github.com/jackc/pgpassfile v1.0.0 // indirect
	github.com/jackc/pgservicefile v0.0.0-20240606120523-5a60cdf6a761 // indirect
	github.com/jackc/puddle/v2 v2.2.3 // indirect
	github.com/mattn/go-isatty v0.0.24 // indirect
	github.com/mr-tron/base58 v1.3.1 // indirect
	github.com/ncruces/go-strftime v1.0.0 // indirect
	github.com/remyoudompheng/bigfft v0.0.0-20230129092748-24d4a6f8daec // indirect
	go.yaml.in/yaml/v3 v3.0.5 // indirect
	golang.org/x/crypto v0.53.0 // indirect
	golang.org/x/exp v0.0.0-20230626212559-97b1e661b5df // indirect
	golang.org/x/net v0.55.0 // indirect
	golang.org/x/sync v0.24.0 // indirect
	golang.org/x/sys v0.47.0 // indirect
	golang.org/x/text v0.43.0 // indirect
	google.golang.org/genproto/googleapis/api v0.0.0-20250715232539-7130f93afb79 // indirect
	google.golang.org/genproto/googleapis/rpc v0.0.0-20250715232539-7130f93afb79 // indirect
	google.golang.org/grpc v1.73.0 // indirect
	google.golang.org/protobuf v1.36.6 // indirect
	modernc.org/libc v1.75.6 // indirect
	modernc.org/mathutil v1.7.1 // indirect
	modernc.org/memory v1.12.1 // indirect
)

// In the workspace these also serve cmd/molt, which may have none of its own, so every library is here.
replace (
	github.com/molt-go/molt/aae => ../aae
	github.com/molt-go/molt/carrier => ../carrier
	github.com/molt-go/molt/certchain => ../certchain
	github.com/molt-go/molt/contrib/moltmcp => ../contrib/moltmcp
	github.com/molt-go/molt/contrib/moltotel => ../contrib/moltotel
	github.com/molt-go/molt/internal => ../internal
	github.com/molt-go/molt/moltnumber => ../moltnumber
	github.com/molt-go/molt/moltprotocol => ../moltprotocol
	github.com/molt-go/molt/moltrust => ../moltrust
	github.com/molt-go/molt/moltsim => ../moltsim
	github.com/molt-go/molt/moltua => ../moltua
	github.com/molt-go/molt/registry => ../registry
	github.com/molt-go/molt/testvectors => ../testvectors
)
