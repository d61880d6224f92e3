module github.com/molt-go/molt/registry

go 1.25.0

require (
	github.com/decred/dcrd/dcrec/secp256k1/v4 v4.4.1
	github.com/molt-go/molt/internal v0.0.0-20261220061204-e0e4c2343cf7
	github.com/mr-tron/base58 v1.3.1
	github.com/stretchr/testify v1.12.1
	golang.org/x/crypto v0.53.0
)

require (
	github.com/dustin/go-humanize v1.0.1 // indirect
	github.com/google/uuid v1.6.0 // indirect
	github.com/gowebpki/jcs v1.0.2 // indirect
	github.com/mattn/go-isatty v0.0.24 // indirect
	github.com/ncruces/go-strftime v1.0.0 // indirect
	github.com/remyoudompheng/bigfft v0.0.0-20230129092748-24d4a6f8daec // indirect
	modernc.org/libc v1.75.6 // indirect
	modernc.org/mathutil v1.7.1 // indirect
	modernc.org/memory v1.12.1 // indirect
)

require (
	github.com/molt-go/molt/aae v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/moltrust v0.0.0-20261220061204-e0e4c2343cf7
	go.yaml.in/yaml/v3 v3.0.5 // indirect
	golang.org/x/sys v0.47.0 // indirect
	modernc.org/sqlite v1.58.0
)

replace github.com/molt-go/molt/internal => ../internal

replace github.com/molt-go/molt/moltrust => ../moltrust

replace github.com/molt-go/molt/aae => ../aae

replace github.com/molt-go/molt/testvectors => ../testvectors
