package moltnumber_test

import (
	"testing"

	"github.com/molt-go/molt/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }
