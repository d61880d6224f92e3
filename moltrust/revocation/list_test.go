package revocation

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// FuzzParseList checks that a list that loads revokes what its first line names.
func FuzzParseList(f *testing.F) {
	f.Add("ABC superseded\r\n# note\ndid:a:b")
	f.Fuzz(func(t *testing.T, text string) {
		list, err := parseList(text)
		if fields := strings.Fields(text); err == nil && len(fields) > 0 && fields[0][0] != '#' {
			status, err := list.Status(t.Context(), Ref{ID: fields[0]})
			require.NoError(t, err)
			require.Equal(t, Revoked, status.State)
		}
	})
}
