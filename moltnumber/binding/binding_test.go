package binding_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltnumber/binding"
)

var number = moltnumber.MustParse("SOLR-47QD-GKWV-NPWQ-2YW0")

const other = "MOLT-YQZZ-23ND-Q5KW-17VA"

func Example() {
	claim, err := binding.GenerateClaim("example.com", number, time.Now())
	if err != nil {
		panic(err)
	}
	fmt.Println("publish a TXT record at", claim.RecordName())

	// This stands in for DNS. Leave the option out to ask the system's resolver.
	dns := func(context.Context, string) ([]string, error) { return []string{claim.Record()}, nil }
	fmt.Println(binding.VerifyDNS(context.Background(), claim, binding.WithTXTLookup(dns)))
	// Output:
	// publish a TXT record at _moltnumber.example.com
	// <nil>
}

func newClaim(t testing.TB) binding.Claim {
	claim, err := binding.GenerateClaim("Example.com.", number, time.Now())
	require.NoError(t, err)
	return claim
}

// site serves every host name from one server on loopback.
func site(t *testing.T, handler http.HandlerFunc) binding.Option {
	server := httptest.NewTLSServer(handler)
	t.Cleanup(server.Close)
	client := server.Client()
	client.Transport.(*http.Transport).DialContext = func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, server.Listener.Addr().String())
	}
	return binding.WithHTTPClient(client)
}

func records(list ...string) binding.Option {
	return binding.WithTXTLookup(func(_ context.Context, name string) ([]string, error) {
		if name != "_moltnumber.example.com." {
			return nil, errors.New("no such host")
		}
		return list, nil
	})
}

func TestVerifyFile(t *testing.T) {
	claim := newClaim(t)
	var content string
	client := site(t, func(w http.ResponseWriter, r *http.Request) {
		assert.Equal(t, "example.com/.well-known/moltnumber.txt", r.Host+r.URL.Path)
		fmt.Fprint(w, content)
	})
	for form, saved := range testenv.SavedForms("# ours\nTOKEN:" + claim.Token + "\nMoltNumber :  " + number.String() + "\n") {
		content = string(saved)
		assert.NoError(t, binding.VerifyFile(t.Context(), claim, client), form)
	}
	for text, want := range map[string]string{
		"":                        "no well-formed moltnumber",
		newClaim(t).File():        "token is missing or differs",
		claim.File() + "token: x": "gives token twice",
		strings.Replace(claim.File(), number.String(), other, 1): "names " + other,
		claim.File() + strings.Repeat("\n", 64<<10):              "larger than the limit",
	} {
		content = text
		assert.ErrorContains(t, binding.VerifyFile(t.Context(), claim, client), want)
	}
}

func TestRedirectsStayWithinTheHost(t *testing.T) {
	claim := newClaim(t)
	for first, want := range map[string]string{
		"/4":                        "",
		"https://EXAMPLE.com:443/0": "",
		"/5":                        "more than 5 redirects",
		"http://example.com/0":      "leaves HTTPS",
		"https://www.example.com/0": "leaves the host",
		"https://example.com:444/0": "leaves the host",
		"/missing":                  "answered 404",
	} {
		err := binding.VerifyFile(t.Context(), claim, site(t, func(w http.ResponseWriter, r *http.Request) {
			switch hops, err := strconv.Atoi(r.URL.Path[1:]); {
			case strings.HasSuffix(r.URL.Path, ".txt"):
				http.Redirect(w, r, first, http.StatusFound)
			case err != nil:
				w.WriteHeader(http.StatusNotFound)
			case hops > 0:
				http.Redirect(w, r, "/"+strconv.Itoa(hops-1), http.StatusFound)
			default:
				fmt.Fprint(w, claim.File())
			}
		}))
		if want == "" {
			assert.NoError(t, err, first)
		} else {
			assert.ErrorIs(t, err, binding.ErrUnreachable, first)
			assert.ErrorContains(t, err, want)
		}
	}
}

func TestVerifyDNS(t *testing.T) {
	claim := newClaim(t)
	swapped := "token=" + claim.Token + "   moltnumber=" + number.String()
	require.NoError(t, binding.VerifyDNS(t.Context(), claim, records("v=spf1", swapped, "x")))
	for _, list := range [][]string{nil, strings.Fields(claim.Record()), {newClaim(t).Record()}} {
		assert.ErrorIs(t, binding.VerifyDNS(t.Context(), claim, records(list...)), binding.ErrNotProven)
	}
	claim.Domain = "sub.example.com"
	assert.ErrorIs(t, binding.VerifyDNS(t.Context(), claim, records(swapped)), binding.ErrUnreachable)
}

func TestBadClaims(t *testing.T) {
	for _, domain := range []string{"", "localhost", "127.0.0.1", "example.com:8443", "example.com/x", "a@example.com", "-a.com"} {
		_, err := binding.GenerateClaim(domain, number, time.Now())
		assert.ErrorIs(t, err, binding.ErrMalformed, domain)
	}
	_, err := binding.GenerateClaim("example.com", moltnumber.Number{}, time.Now())
	require.ErrorIs(t, err, binding.ErrMalformed)

	claim := newClaim(t)
	at := func(d time.Duration) binding.Option {
		return binding.WithClock(func() time.Time { return claim.ExpiresAt.Add(d) })
	}
	require.NoError(t, binding.VerifyDNS(t.Context(), claim, records(claim.Record()), at(0)))
	require.ErrorIs(t, binding.VerifyDNS(t.Context(), claim, records(claim.Record()), at(time.Second)), binding.ErrExpired)
	require.ErrorIs(t, binding.VerifyFile(t.Context(), claim, binding.WithAllowedNetworks(), at(time.Second)), binding.ErrExpired)

	claim.Token = "" // must not match a record that has none
	require.ErrorIs(t, binding.VerifyDNS(t.Context(), claim, records(claim.Record())), binding.ErrMalformed)
}

func FuzzRecord(f *testing.F) {
	claim := newClaim(f)
	claim.Token = strings.Repeat("ab", 32)
	f.Add(claim.Record())
	f.Fuzz(func(t *testing.T, record string) {
		if binding.VerifyDNS(t.Context(), claim, records(record)) == nil {
			require.Contains(t, record, claim.Token)
		}
	})
}
