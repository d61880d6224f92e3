package registry_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/falco"
	"github.com/molt-go/molt/registry"
)

// falcoRule returns the name and tags of the generated rule that denies holder /etc.
func falcoRule(w *world, holder string) (name string, tags []string) {
	envelope := must(aae.New(aae.Terms{
		Mandate: aae.Mandate{Purpose: []string{"data_read"}, AllowedActions: []string{"**"}, DeniedActions: []string{"/etc/*"}},
		Validity: aae.Validity{
			Issuer: nobody, HolderBinding: holder, IssuedAt: w.now(), ExpiresAt: w.now().Add(time.Hour),
			RevocationEndpoint: "https://registry.example/revocation/1",
		},
	}))(w)
	found := regexp.MustCompile(`(?s)- rule: "(.*?)".*tags: \[(.*)\]`).FindSubmatch(must(falco.NewPolicy(envelope, "1"))(w).Rules)
	return string(found[1]), strings.Split(string(found[2]), ", ")
}

// falcoAlert has the members of Falco's JSON output.
func falcoAlert(rule string, tags []string, at time.Time, path string) object {
	return object{
		"hostname": "node-1", "output": "10:00:00.000000000: Critical Agent touched a denied path", "priority": "Critical",
		"output_fields": object{"container.id": "c0ffee", "evt.time": at.UnixNano(), "evt.type": "write", "fd.name": path, "k8s.pod.name": nil},
		"rule":          rule, "source": "syscall", "tags": tags, "time": at.Format("2006-01-02T15:04:05.000000000Z"),
	}
}

func TestFalcoPostsItsOwnAlerts(t *testing.T) {
	const key = "AREPORTERKEYFORFALCO"
	w := newWorld(t, func(c *registry.Config) { c.ReporterKey = key })
	a := w.agent()
	rule, tags := falcoRule(w, a.DID())

	// This posts as http_output does: to the URL of the settings, with no header of ours.
	address := regexp.MustCompile(`url: "(.*)"`).FindSubmatch(must(falco.Settings(w.config.URL))(t))[1]
	post := func(password string, alert object) string {
		url := strings.Replace(string(address), "${MOLT_REPORTER_KEY}", password, 1)
		request := must(http.NewRequestWithContext(t.Context(), http.MethodPost, url, strings.NewReader(string(must(json.Marshal(alert))(t)))))(t)
		request.Header.Set("Content-Type", "application/json")
		response, err := http.DefaultClient.Do(request)
		require.NoError(t, err)
		defer response.Body.Close()
		return fmt.Sprintf("%d %s", response.StatusCode, must(io.ReadAll(response.Body))(t))
	}
	reports := func() []any { return w.items(w.operator, "/vc/ipr/agent/"+a.DID()) }

	alert := falcoAlert(rule, tags, w.now(), "/etc/shadow")
	for _, wrong := range []string{"", "wrong", strings.ReplaceAll(adminKey, " ", "%20")} {
		assert.Regexp(t, "^401 ", post(wrong, alert))
	}
	first := post(key, alert)
	assert.Regexp(t, `^200 {"id":`, first)
	require.Len(t, reports(), 1)
	assert.Equal(t, object{
		"source": "falco", "action": "/etc/*", "result": "VIOLATION", "rule": rule, "syscall": "write", "file_path": "/etc/shadow", "container_id": "c0ffee",
	}, reports()[0].(object)["record"].(object)["metadata"])

	assert.Equal(t, first, post(key, falcoAlert(rule, tags, w.now().Add(time.Second), "/etc/shadow")), "a repeat within the minute")
	assert.Regexp(t, `^200 {"ignored":true}`, post(key, falcoAlert("Terminal shell in container", []string{"container", "shell"}, w.now(), "")))
	assert.Len(t, reports(), 1)

	// falcosidekick can send the header. It adds an id, and tags of its own.
	sidekick := w.client(registry.ClientConfig{AdminKey: key})
	relayed := falcoAlert(rule, append(tags, "production"), w.now(), "/etc/passwd")
	relayed["uuid"] = "0b5e1a0c-7c1f-4d0e-9a53-2f6a4f1c9d11"
	w.post(sidekick, "/vc/ipr/submit", relayed)
	w.wait(time.Minute)
	w.post(sidekick, "/vc/ipr/submit", falcoAlert(rule, tags, w.now(), "/etc/shadow"))
	assert.Len(t, reports(), 3)

	w.refuses(sidekick, "/vc/ipr/submit", falcoAlert(rule, []string{}, w.now(), "/etc/shadow"), "400 malformed: json_include_tags_property")
	rule, tags = falcoRule(w, "did:example:unknown")
	w.refuses(sidekick, "/vc/ipr/submit", falcoAlert(rule, tags, w.now(), "/etc/shadow"), "404 not_found")
}
