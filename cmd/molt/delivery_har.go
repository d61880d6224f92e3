package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

// A harFile is an HTTP Archive. Only the request that is verified is read strictly: a
// browser's other entries may hold anything, such as call stacks nested a hundred deep.
type harFile struct {
	Log struct {
		Entries []harEntry `json:"entries"`
	} `json:"log"`
}

type harEntry struct {
	Started string          `json:"startedDateTime"`
	Request json.RawMessage `json:"request"`
}

type harHeader struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

type harRequest struct {
	URL      string          `json:"url"`
	Headers  []harHeader     `json:"headers"`
	BodySize json.RawMessage `json:"bodySize"` // it only explains a failure, so no form of it is an error
	PostData struct {
		Text     string `json:"text"`
		Encoding string `json:"encoding"`
	} `json:"postData"`
}

// delivery returns the entry with a number, counted from 1, or for 0 the only one that is a delivery.
func (f harFile) delivery(number int) (saved savedDelivery, err error) {
	if number == 0 {
		if number, err = f.onlyDelivery(); err != nil {
			return saved, err
		}
	}
	if number > len(f.Log.Entries) {
		return saved, fmt.Errorf("it has no entry %d: the last is %d", number, len(f.Log.Entries))
	}
	if saved, err = parseHARRequest(f.Log.Entries[number-1].Request); err != nil {
		return saved, fmt.Errorf("entry %d: %w", number, err)
	}
	return saved, nil
}

func (f harFile) onlyDelivery() (int, error) {
	const mostListed = 20
	var numbers []int
	var list strings.Builder
	for i, entry := range f.Log.Entries {
		var request harRequest
		_ = json.Unmarshal(entry.Request, &request) // a fault is reported if the entry is chosen
		if !slices.ContainsFunc(request.Headers, harHeader.isSignature) {
			continue
		}
		numbers = append(numbers, i+1)
		if len(numbers) <= mostListed {
			list.WriteString("\n  " + singleLine(fmt.Sprintf("--entry %d  %.40s  %.100s", i+1, entry.Started, request.URL)))
		}
	}
	switch {
	case len(numbers) == 1:
		return numbers[0], nil
	case len(numbers) > 1:
		return 0, fmt.Errorf("it holds %d deliveries, so choose one:%s", len(numbers), &list)
	case len(f.Log.Entries) == 0:
		return 0, errors.New("it is a HAR file with no entries")
	case len(f.Log.Entries) == 1:
		return 1, nil // verifying it says what it lacks
	}
	return 0, fmt.Errorf("none of its %d entries is a delivery: no request has the header %s", len(f.Log.Entries), moltprotocol.HeaderIdentity)
}

func (h harHeader) isSignature() bool { return strings.EqualFold(h.Name, moltprotocol.HeaderIdentity) }

func parseHARRequest(data []byte) (saved savedDelivery, err error) {
	if data == nil {
		return saved, errors.New(`it has no "request"`)
	}
	var request harRequest
	if err := strictjson.Unmarshal(data, &request); err != nil {
		return saved, err
	}
	header := http.Header{}
	for _, h := range request.Headers {
		addSavedHeader(header, h.Name, h.Value)
	}
	splitJoinedRepeats(header)
	saved = savedDelivery{header: header, body: []byte(request.PostData.Text)}
	switch encoding := request.PostData.Encoding; encoding {
	case "": // the text is the body as it was sent
	case "base64":
		if saved.body, err = decodeSavedBase64(request.PostData.Text); err != nil {
			return saved, err
		}
	default:
		return saved, fmt.Errorf("the body's encoding is %.40q, and only base64 is known", encoding)
	}
	saved.size, _ = strconv.Atoi(string(request.BodySize))
	return saved.joined() // some proxies save the chunks
}
