package proxy

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
)

const (
	jsonType      = "application/json"
	formType      = "application/x-www-form-urlencoded"
	multipartType = "multipart/form-data; boundary=b"
)

// post returns what a route makes of a request.
func post(t *testing.T, text, target, kind, body string) (aae.Call, error) {
	t.Helper()
	route, err := parseRoute(text)
	require.NoError(t, err)
	r := httptest.NewRequest(http.MethodPost, target, nil)
	r.Header.Set("Content-Type", kind)
	return route.call(r, []byte(body))
}

func TestAPaidRouteNeedsOneReadingOfItsAmount(t *testing.T) {
	const route = "POST /orders order body.order.total USD"
	const good = ` {"order": {"total": 10.10, "currency": "usd"}}`
	got, err := post(t, route, "/orders?page=1&order_id=7", "application/json; charset=UTF-8", good)
	require.NoError(t, err)
	assert.Equal(t, aae.Call{Action: "order", Amount: "10.1", Currency: "USD"}, got)
	for written, want := range map[string]aae.Amount{`1e2`: "100", `"010"`: "10", `0`: "0"} {
		got, err := post(t, route, "/orders", jsonType, `{"order":{"total":`+written+`}}`)
		require.NoError(t, err)
		assert.Equal(t, want, got.Amount)
	}

	for _, total := range []string{
		`""`, `[1]`, `null`, `"null"`, `-0`, `-5`, `"1e2"`, `"five"`, `true`,
		`1,"total":99`, `1,"Total":99`, `1,"to_tal":99`, `1,"total\u0000":99`, `1,"currency":"CHF"`,
	} {
		_, err := post(t, route, "/orders", jsonType, `{"order":{"total":`+total+`}}`)
		assert.ErrorAs(t, err, new(*aae.MalformedError), total)
	}
	for _, body := range []string{``, `{}`, `[]`, `{"order":5}`, `{"order":{}}`, good + good, `{"order":{"total":1},"ORDER":{"total":99}}`} {
		_, err := post(t, route, "/orders", jsonType, body)
		assert.ErrorAs(t, err, new(*aae.MalformedError), body)
	}
	for _, kind := range []string{
		"", "text/plain", formType, "application/x+json", formType + "+json", "application/json; x=" + formType,
		"application/json; charset=utf-16", "application/json; charset=iso-8859-1", "application/json; charset=utf-7; charset*=utf-8''utf-8",
	} {
		_, err := post(t, route, "/orders", kind, good)
		assert.ErrorContains(t, err, "UTF-8", kind)
	}
	for _, query := range []string{"order[total]=99", "[order][total]=99", "order.total=99", "+Order=99", "currency=CHF", "a=1;order=2"} {
		_, err := post(t, route, "/orders?"+query, jsonType, good)
		assert.ErrorContains(t, err, "query", query)
	}
}

func TestNoRouteLetsTheMethodChange(t *testing.T) {
	const route = "POST /notes note free"
	const part = "Content-Disposition: form-data; "
	deep := strings.Repeat("[", 20_000) + strings.Repeat("]", 20_000)
	for kind, bodies := range map[string][]string{
		jsonType: {
			`{"_method":"DELETE"}`, `{"a":1,"a":{},"\u005fmethod":"DELETE"}`, "\ufeff" + `{"_method":"DELETE"}`,
			`{"a":"` + "\xff" + `","b":1e999,"_method":"DELETE"}`, `{"a":` + deep + `,"_method":"DELETE"}`,
		},
		formType: {
			"a=1&%5Fmethod=DELETE", "a=1;_method=DELETE", "[_method]=DELETE", "_method[]=DELETE", ".method=DELETE", "+_method=DELETE",
			strings.Repeat("a=1&", 20_000) + "_method=DELETE", "%5Fmethod%00%=DELETE",
		},
		formType + "; x=multipart/":          {"_method=DELETE"},
		"multipart/form-data; charset=utf-8": {"_method=DELETE"},
		multipartType + "; charset=utf-8":    {part + `name="_method"`},
		"multipart/form-data":                {"_method=DELETE", part + `name="_method"`},
		multipartType:                        {part + `name="_method"`, part + `name=_method`, part + `name="\_m\ethod"`, part + `name*=utf-8''%5Fmethod`},
	} {
		for _, body := range bodies {
			_, err := post(t, route, "/notes", kind, body)
			assert.ErrorContains(t, err, "would change the method", "%.60q", body)
		}
	}
	_, err := post(t, route, "/notes?_method[]=DELETE", "", "")
	assert.ErrorContains(t, err, "would change the method")
	_, err = post(t, route, "/notes", "application/json; charset=utf-7", `{"+AF8-method":"DELETE"}`)
	assert.ErrorContains(t, err, "UTF-8")
	assert.False(t, readable(http.Header{"Content-Encoding": {"gzip"}}))
	assert.False(t, readable(http.Header{"Content-Type": {jsonType, formType}}))

	for kind, body := range map[string]string{
		jsonType:                        `{"method":"tools/call","name":"_method","in":{"_method":1},"text":"a&_method=b"}`,
		formType:                        "method=card&payment_method=card&_methods=2",
		multipartType:                   part + `name="payment_method"; filename="a\b"` + "\r\n\r\n" + `name = "a\n"; _method = 1`,
		"text/csv; charset=ISO-8859-15": "a;b",
	} {
		_, err := post(t, route, "/notes", kind, body)
		assert.NoError(t, err, body)
	}
}

func TestAPathKeepsTheRoutesSpelling(t *testing.T) {
	const route = "POST /café/a:b(c)/* note free"
	for target, want := range map[string]bool{
		"/caf%C3%A9/a:b(c)/1": true, "/caf%c3%a9/a:b(c)/%31%3A": true, "/%63af%C3%A9/a:b(c)/1": false, "/caf%C3%A9/a%3Ab(c)/1": false,
		"/caf%C3%A9/a:b%28c%29/1": false,
	} {
		_, err := post(t, route, target, "", "")
		assert.Equal(t, want, err == nil, target)
	}
}

func TestAnUploadedFileMayMentionTheMethodParameter(t *testing.T) {
	const upload = "--b\r\nContent-Disposition: form-data; name=\"log\"\r\n\r\nPOST /notes?a=1&_method=DELETE\r\n--b--\r\n"
	for _, kind := range []string{
		"multipart/form-data; boundary=b", "multipart/form-data;charset=UTF-8;boundary=b",
		`multipart/form-data; boundary="b"; charset="utf-8"`, "multipart/mixed; boundary=b", "multipart/related; boundary=b",
	} {
		_, err := post(t, "POST /notes note free", "/notes", kind, upload)
		assert.NoError(t, err, kind)
	}
}
