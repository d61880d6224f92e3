module github.com/molt-go/molt/carrier

go 1.25.0

require (
	github.com/molt-go/molt/certchain v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/internal v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/moltnumber v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/moltprotocol v0.0.0-20261220061204-e0e4c2343cf7
	github.com/molt-go/molt/moltsim v0.0.0-20261220061204-e0e4c2343cf7
	github.com/stretchr/testify v1.12.1
	pgregory.net/rapid v1.3.0
)

require go.yaml.in/yaml/v3 v3.0.5 // indirect

replace (
	github.com/molt-go/molt/certchain => ../certchain
	github.com/molt-go/molt/internal => ../internal
	github.com/molt-go/molt/moltnumber => ../moltnumber
	github.com/molt-go/molt/moltprotocol => ../moltprotocol
	github.com/molt-go/molt/moltsim => ../moltsim
	github.com/molt-go/molt/testvectors => ../testvectors
)
