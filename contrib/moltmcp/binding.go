package moltmcp

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/gowebpki/jcs"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/internal/strictjson"
)

const (
	metaKey        = "io.github.molt-go/aae"
	methodCallTool = "tools/call"
)

// A presentation is what a call carries under metaKey.
type presentation struct {
	// Credentials are encoded, since the proof covers their very bytes and MCP's libraries rewrite JSON.
	Credentials []string `json:"credentials"`
	Proof       string   `json:"proof"`
}

// bind returns what a proof signs for one call of a tool. The arguments count in
// their canonical form, so a gateway may reorder or reindent them.
func bind(server, tool string, arguments []byte) (aae.Binding, error) {
	arguments = bytes.TrimSpace(arguments)
	if len(arguments) == 0 || string(arguments) == "null" {
		arguments = []byte("{}")
	}
	if err := strictjson.Check(arguments); err != nil {
		return aae.Binding{}, fmt.Errorf("the arguments: %w", err)
	}
	if arguments[0] != '{' {
		return aae.Binding{}, errors.New("the arguments are not an object")
	}
	if err := checkOneReading(arguments); err != nil {
		return aae.Binding{}, fmt.Errorf("the arguments: %w", err)
	}
	call, err := json.Marshal(map[string]any{"name": tool, "arguments": json.RawMessage(arguments)})
	if err != nil {
		return aae.Binding{}, err
	}
	canonical, err := jcs.Transform(call)
	return aae.Binding{Method: methodCallTool, Address: server, Body: canonical}, err
}

// checkOneReading refuses a value that the guard and a tool could read differently.
// encoding/json takes "Amount" for "amount" where the MCP SDK does not, and the
// SDK rounds numbers that an [aae.Amount] keeps whole.
func checkOneReading(value []byte) error {
	switch first := value[0]; {
	case first == '{':
		seen := map[string]bool{}
		for name, member := range strictjson.Members(value) {
			folded := strings.ToLower(strings.ToUpper(string(name)))
			if seen[folded] {
				return fmt.Errorf("two members are named %.40q but for their case", name)
			}
			seen[folded] = true
			if err := checkOneReading(member); err != nil {
				return err
			}
		}
	case first == '[':
		for _, element := range strictjson.Elements(value) {
			if err := checkOneReading(element); err != nil {
				return err
			}
		}
	case first == '-' || '0' <= first && first <= '9':
		rounded, err := strconv.ParseFloat(string(value), 64)
		if err != nil || significantDigits(string(value)) != significantDigits(strconv.FormatFloat(rounded, 'e', -1, 64)) {
			return fmt.Errorf("the number %.40s would be rounded; pass it as a string", value)
		}
	}
	return nil
}

func significantDigits(number string) string {
	mantissa, _, _ := strings.Cut(strings.ToLower(number), "e")
	return strings.Trim(strings.Replace(mantissa, ".", "", 1), "-0")
}
