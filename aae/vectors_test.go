package aae_test

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/testvectors"
)

func TestEnvelopeVectors(t *testing.T) {
	cases, err := testvectors.Load[testvectors.AAEEnvelope]()
	require.NoError(t, err)
	require.NotEmpty(t, cases)
	for _, c := range cases {
		var opts []aae.Option
		if c.Supervised {
			opts = append(opts, aae.WithSupervision())
		}
		if _, err := aae.Parse(c.Envelope, opts...); c.Expect.OK {
			assert.NoError(t, err, c.Name)
		} else {
			assert.ErrorIs(t, err, moltrust.ErrMalformed, c.Name)
		}
	}
}

func TestDecisionVectors(t *testing.T) {
	cases, err := testvectors.Load[testvectors.AAEDecision]()
	require.NoError(t, err)
	require.NotEmpty(t, cases)
	for _, c := range cases {
		var r aae.Request
		require.NoError(t, json.Unmarshal(c.Request, &r), c.Name)
		e := parse(t, c.Envelope)
		d := e.Evaluate(r)
		assert.EqualValues(t, c.Expect.Reason, d.Reason, c.Name)
		assert.EqualValues(t, c.Expect.Requires, d.Requires, c.Name)
		assert.NotEmpty(t, d.Rule, c.Name)
		assert.Zero(t, testing.AllocsPerRun(5, func() { e.Evaluate(r) }), c.Name)
		assert.Equal(t, d, build(t, e.Terms()).Evaluate(r), "%s, rebuilt from its terms", c.Name)
	}
}

func TestAttenuationVectors(t *testing.T) {
	cases, err := testvectors.Load[testvectors.AAEAttenuation]()
	require.NoError(t, err)
	require.NotEmpty(t, cases)
	for _, c := range cases {
		parent, child := parse(t, c.Parent), parse(t, c.Child)
		err := aae.CheckAttenuation(parent, child)
		if c.Expect.OK {
			assert.NoError(t, err, c.Name)
			continue
		}
		var wide *aae.AttenuationError
		require.ErrorAs(t, err, &wide, c.Name)
		if c.Expect.Witness != "" {
			assert.True(t, mandates(child, wide.Action) && !mandates(parent, wide.Action), "%s: %q", c.Name, wide.Action)
		}
	}
}

// mandates reports whether the action gets past the envelope's two lists of actions.
func mandates(e *aae.Envelope, action string) bool {
	v := e.Terms().Validity
	reason := e.Evaluate(aae.Request{Time: v.IssuedAt, Holder: v.HolderBinding, Action: action}).Reason
	return reason != aae.ActionNotPermitted && reason != aae.ActionExplicitlyDenied
}
