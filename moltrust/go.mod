module github.com/molt-go/molt/moltrust

go 1.25.0

require (
	github.com/google/uuid v1.6.0
	github.com/gowebpki/jcs v1.0.2
	github.com/mr-tron/base58 v1.3.1
	github.com/stretchr/testify v1.12.1
	pgregory.net/rapid v1.3.0
)

require (
	github.com/molt-go/molt/internal v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/testvectors v0.0.0-20261220061204-e0e4c2343cf7
	go.yaml.in/yaml/v3 v3.0.5 // indirect
)

replace github.com/molt-go/molt/internal => ../internal

replace github.com/molt-go/molt/testvectors => ../testvectors
