module github.com/molt-go/molt/contrib/moltmcp

go 1.25.0

require (
	github.com/gowebpki/jcs v1.0.2
	github.com/modelcontextprotocol/go-sdk v1.8.0
	github.com/molt-go/molt/aae v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/carrier v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/certchain v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/internal v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/moltnumber v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/moltprotocol v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/moltrust v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/moltsim v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/moltua v0.0.0-20261220061204-e0e4c2343cf7
	github.com/stretchr/testify v1.12.1
)

require (
	github.com/google/jsonschema-go v0.4.3 // indirect
	github.com/google/uuid v1.6.0 // indirect
	github.com/mr-tron/base58 v1.3.1 // indirect
	github.com/segmentio/asm v1.1.3 // indirect
	github.com/segmentio/encoding v0.5.4 // indirect
	github.com/yosida95/uritemplate/v3 v3.0.2 // indirect
	go.yaml.in/yaml/v3 v3.0.5 // indirect
	golang.org/x/oauth2 v0.35.0 // indirect
	golang.org/x/sync v0.20.0 // indirect
	golang.org/x/sys v0.41.0 // indirect
	golang.org/x/time v0.15.0 // indirect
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
	github.com/molt-go/molt/testvectors => ../../testvectors
)
