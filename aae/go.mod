module github.com/molt-go/molt/aae

go 1.25.0
