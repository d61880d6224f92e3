package artifact_test

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/trusttest"
	"github.com/molt-go/molt/moltrust/revocation"
)

func bothSuites(t *testing.T, test func(*testing.T, *world)) {
	t.Run("profile", func(t *testing.T) { test(t, newWorld(t, artifact.Option{})) })
	t.Run("eddsa-jcs-2022", func(t *testing.T) { test(t, newWorld(t, artifact.WithDataIntegrity())) })
}

func TestEveryKindRoundTrips(t *testing.T) {
	bothSuites(t, func(t *testing.T, w *world) {
		for name, s := range w.samples() {
			v, err := w.Verify(t.Context(), s.data)
			require.NoError(t, err, name)
			assert.Equal(t, s.data, v.JSON())
			report := v.Report()
			assert.Contains(t, report.Proven, "signed by "+s.signer.DID()+" with its key #keys-1")
			assert.NotEmpty(t, report.NotChecked)
			peeked, err := artifact.Peek(s.data)
			require.NoError(t, err)
			assert.Equal(t, artifact.Unverified{Kind: report.Kind, ID: report.ID}, peeked)
		}
	})
}

func TestIDsAreUUIDv4(t *testing.T) {
	w := newWorld(t)
	for name, s := range w.samples() {
		peeked, err := artifact.Peek(s.data)
		require.NoError(t, err)
		assert.Regexp(t, `^[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$`, peeked.ID)
		for _, id := range []string{"..", "a b", strings.ToUpper(someID), strings.Replace(someID, "-41", "-11", 1), strings.ReplaceAll(someID, "-", "")} {
			if name != "credential" || len(id) < 4 {
				_, err := w.Verify(t.Context(), w.resigned(s, "id", id))
				trusttest.Refused(t, err, moltrust.ErrMalformed, "id")
			}
		}
	}
}

// signedPaths lists every member but those inside the outermost proof.
func signedPaths(data []byte, prefix, proof string) (paths []string) {
	var members map[string]json.RawMessage
	if json.Unmarshal(data, &members) != nil {
		return nil
	}
	for _, name := range slices.Sorted(maps.Keys(members)) {
		if path := prefix + name; path != proof {
			paths = append(append(paths, path), signedPaths(members[name], path+".", proof)...)
		}
	}
	return paths
}

func valueAt(t *rapid.T, data []byte, path string) (value any) {
	require.NoError(t, json.Unmarshal(data, &value))
	for name := range strings.SplitSeq(path, ".") {
		value = value.(map[string]any)[name]
	}
	return value
}

// nearby draws another value, mostly one that the schema still accepts, so that
// it is the signature that has to catch it.
func nearby(t *rapid.T, value any) any {
	switch v := value.(type) {
	case string:
		i := rapid.IntRange(0, len(v)-1).Draw(t, "position")
		if v[i] == '1' {
			return v[:i] + "2" + v[i+1:]
		}
		return v[:i] + "1" + v[i+1:]
	case float64:
		return v + rapid.SampledFrom([]float64{-0.125, 0.125, 1}).Draw(t, "step")
	case bool:
		return !v
	case []any:
		return append(v, rapid.StringMatching(`[a-z*]{1,8}`).Draw(t, "element"))
	default:
		v.(map[string]any)[rapid.StringMatching(`x[a-z]{0,5}`).Draw(t, "name")] = 1
		return v
	}
}

func TestChangingAnySignedMemberFails(t *testing.T) {
	bothSuites(t, func(t *testing.T, w *world) {
		samples := w.samples()
		names := slices.Sorted(maps.Keys(samples))
		rapid.Check(t, func(rt *rapid.T) {
			s := samples[rapid.SampledFrom(names).Draw(rt, "kind")]
			paths := signedPaths(s.data, "", s.member)
			require.Greater(rt, len(paths), 5)
			for _, path := range paths {
				for _, value := range []any{nearby(rt, valueAt(rt, s.data, path)), trusttest.Remove{}} {
					v, err := w.Verify(t.Context(), trusttest.Edit(t, s.data, path, value))
					require.Len(rt, trusttest.Kinds(err), 1, "%s = %v", path, value)
					require.Nil(rt, v)
				}
			}
			_, err := w.Verify(t.Context(), trusttest.Edit(t, s.data, rapid.StringMatching(`x[a-z]{0,5}`).Draw(rt, "added"), nil))
			require.ErrorIs(rt, err, moltrust.ErrBadSignature)
		})
	})
}

func TestSchemaFaultsNameTheMember(t *testing.T) {
	w, gone := newWorld(t), trusttest.Remove{}
	samples := w.samples()
	for kind, faults := range map[string]map[string][]any{
		"authorization": {
			"@context": {gone, "https://other.example"}, "issuer": {gone, "nobody", 7}, "issuanceDate": {gone, "2026-03-22"},
			"type":                                    {gone, "AuthorizationCredential", []string{"VerifiableCredential", "AuthorizationCredential", "ViolationRecord"}},
			"expirationDate":                          {gone, nil, "2026-03-22T12:00:00Z", "2028-03-21T12:00:01Z", "9999-01-01T00:00:00Z"},
			"validUntil":                              {"2026-04-22T12:00:00Z"},
			"credentialSubject":                       {gone, []any{}},
			"credentialSubject.id":                    {gone, w.agent.KeyID()},
			"credentialSubject.authorizedBy":          {gone, w.hotel.DID()},
			"credentialSubject.permittedActions":      {gone, []string{}, make([]string, 257)},
			"credentialSubject.vertical":              {"travel"},
			"credentialSubject.constraints":           {"none"},
			"credentialSubject.AuthorizationEnvelope": {1},
			"credentialStatus":                        {"x", []any{map[string]any{}, map[string]any{}}},
			"credentialStatus.id":                     {"file:///status"},
			"credentialSubject.authorizationEnvelope.validity.revocationEndpoint": {"nowhere"},
		},
		"endorsement": {
			"@context": {gone}, "expirationDate": {"2027-03-22T12:00:01Z"}, "credentialSubject.id": {w.hotel.DID()},
			"credentialSubject.weight": {gone, -0.1, 1.1, "1"}, "credentialSubject.basis": {"friendship"},
			"credentialSubject.evidenceCount": {gone, -1, 1.5, "1"}, "credentialSubject.evidenceSummaryHash": {gone, "abc"},
		},
		"identity": {
			"credentialStatus": {gone}, "credentialStatus.type": {"StatusList2021Entry"}, "credentialStatus.statusPurpose": {"suspension"},
			"credentialStatus.statusSize": {2}, "credentialStatus.statusListIndex": {gone, "-1", "+1", 1e10}, "credentialStatus.statusListCredential": {gone},
			"credentialSubject.verificationLevel": {"tier1"}, "credentialSubject.jurisdiction": {"ch", "CHE"}, "credentialSubject.dateOfBirth": {"2000-01-01"},
			"credentialSubject.verifiedAt": {"2026-03-23T00:00:00Z"}, "credentialSubject.validUntil": {"2027-03-21T12:00:01Z", "2026-01-01T00:00:00Z"},
		},
		"credential": {"type": {"VerifiableCredential", "Membership"}, "credentialSubject": {gone}},
		"one-sided": {
			"session": {gone, ""}, "initiator.vertical": {"x"}, "responder.did": {w.agent.DID(), gone}, "outcome": {"fine"},
			"outcomeHash": {strings.Repeat("a", 64), "sha256:" + strings.Repeat("A", 64)}, "singleSig": {"true"},
		},
		"violation": {
			"subject.principalDid": {gone}, "violation.type": {"rudeness"}, "violation.interactionProofId": {"7"}, "reversed": {"yes"},
			"violation.description": {strings.Repeat("é", 513)}, "adjudication.adjudicatorReference": {""},
		},
		"reversal": {"reversedRecordId": {gone}, "reversalDate": {0}},
	} {
		for member, values := range faults {
			for _, value := range values {
				_, err := w.Verify(t.Context(), w.resigned(samples[kind], member, value))
				trusttest.Refused(t, err, moltrust.ErrMalformed, member)
			}
		}
	}
}

func TestOtherHonestSpellingsVerify(t *testing.T) {
	w := newWorld(t)
	samples := w.samples()
	for _, data := range [][]byte{
		w.resigned(samples["authorization"], "issuer", map[string]string{"id": w.principal.DID(), "name": "A principal"}),
		w.resigned(samples["authorization"], "validUntil", "2026-04-21T14:00:00+02:00"),
		w.resigned(samples["authorization"], "credentialSubject.constraints", trusttest.Remove{}),
		w.resigned(samples["endorsement"], "credentialSubject.evidenceSummaryHash", "sha256:"+strings.Repeat("a", 64)),
		w.resigned(samples["identity"], "credentialStatus.statusListIndex", 7),
		w.resigned(samples["violation"], "violation.description", strings.Repeat("é", 512)),
	} {
		_, err := w.Verify(t.Context(), data)
		assert.NoError(t, err)
	}
}

func TestOneKindCannotPassForAnother(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	for name, s := range w.samples() {
		errs := map[string]error{}
		_, errs["authorization"] = w.VerifyAuthorization(ctx, s.data)
		_, errs["endorsement"] = w.VerifyEndorsement(ctx, s.data)
		_, errs["identity"] = w.VerifyIdentity(ctx, s.data)
		_, errs["credential"] = w.VerifyCredential(ctx, s.data, "Membership")
		_, errs["bilateral one-sided"] = w.VerifyInteraction(ctx, s.data)
		_, errs["violation"] = w.VerifyViolation(ctx, s.data)
		_, errs["reversal"] = w.VerifyReversal(ctx, s.data)
		_, errs["no proposal"] = w.VerifyProposal(ctx, s.data)
		_, errs["not generic"] = w.VerifyCredential(ctx, s.data, string(artifact.KindIdentity))
		for accepts, err := range errs {
			if strings.Contains(accepts, name) {
				assert.NoError(t, err, name)
			} else {
				assert.ErrorIs(t, err, moltrust.ErrMalformed, "%s as %s", name, accepts)
			}
		}
	}
}

func TestTimeOfValidity(t *testing.T) {
	w := newWorld(t)
	data := w.authorize(w.principal, w.grant(w.agent, "transact"))
	w.clock.Advance(-30*time.Second - 1)
	_, err := w.Verify(t.Context(), data)
	trusttest.Refused(t, err, moltrust.ErrNotYetValid, "issuanceDate")
	w.clock.Advance(1)
	w.verified(data)
	w.clock.Advance(30*time.Second + 30*day - 1)
	w.verified(data)
	w.clock.Advance(1)
	_, err = w.Verify(t.Context(), data)
	trusttest.Refused(t, err, moltrust.ErrExpired, "expirationDate")
}

func TestSignersMustBeInGoodStanding(t *testing.T) {
	for name := range newWorld(t).samples() {
		w := newWorld(t)
		s := w.samples()[name]
		received := w.clock.Now()
		w.clock.Advance(time.Hour)
		rotated, err := s.signer.Document().Rotate(trusttest.Public("next"), w.clock.Now())
		require.NoError(t, err)
		for _, doc := range []*did.Document{rotated, s.signer.Document().Deactivate(w.clock.Now())} {
			w.docs.Put(doc)
			_, err = w.Verify(t.Context(), s.data)
			trusttest.Refused(t, err, moltrust.ErrBadSignature, s.member+".verificationMethod")
			_, err = w.ReceivedAt(w.clock.Now()).Verify(t.Context(), s.data)
			assert.ErrorIs(t, err, moltrust.ErrBadSignature)
			v, err := w.ReceivedAt(received).Verify(t.Context(), s.data)
			require.NoError(t, err)
			assert.Contains(t, v.Report().NotChecked, "whether the keys were revoked after the artifact was received")
		}

		w.docs.Put(s.signer.Document())
		w.revoked.Revoke(s.signer.DID(), revocation.KeyCompromise, time.Time{})
		_, err = w.Verify(t.Context(), s.data)
		assert.ErrorIs(t, err, moltrust.ErrRevoked, name)

		w.reconfigure(func(c *artifact.Config) { c.Resolver = did.Multi() })
		_, err = w.Verify(t.Context(), s.data)
		assert.Equal(t, []error{moltrust.ErrUnresolvable}, trusttest.Kinds(err))
	}
}

func TestRevocation(t *testing.T) {
	w := newWorld(t)
	s := w.samples()["authorization"]
	id := w.verified(s.data).Claims().ID
	var asked []string
	state := revocation.Good
	w.reconfigure(func(c *artifact.Config) {
		c.Revocation = revocation.SourceFunc(func(_ context.Context, ref revocation.Ref) (revocation.Status, error) {
			assert.Equal(t, []string{id, w.principal.DID()}, []string{ref.ID, ref.Issuer})
			asked = append(asked, ref.Endpoint)
			return revocation.Status{State: state}, nil
		})
	})
	_, err := w.Verify(t.Context(), trusttest.Edit(t, s.data, "credentialStatus.id", "https://thief.example"))
	require.ErrorIs(t, err, moltrust.ErrBadSignature)
	assert.Empty(t, asked, "an unsigned URL is never fetched")

	assert.Contains(t, w.verified(s.data).Report().Proven, "not revoked, by the revocation source")
	assert.Equal(t, []string{"https://registry.example/revocation/" + id, "https://registry.example/envelope"}, asked)
	asked = nil
	w.verified(w.resigned(s, "credentialStatus", trusttest.Remove{}))
	assert.Equal(t, []string{"https://registry.example/envelope"}, asked)

	for _, state = range []revocation.State{revocation.Unchecked, revocation.Tolerated} {
		report := w.verified(s.data).Report()
		assert.NotContains(t, strings.Join(report.Proven, "\n"), "revoked")
		assert.Contains(t, strings.Join(report.NotChecked, "\n"), "whether it is revoked")
	}
	for given, kind := range map[revocation.State]error{revocation.Revoked: moltrust.ErrRevoked, revocation.Unreachable: moltrust.ErrUnreachable} {
		state = given
		v, err := w.VerifyAuthorization(t.Context(), s.data)
		trusttest.Refused(t, err, kind, "id")
		assert.Zero(t, v)
	}
}

func TestAReportGivesTheWeakestRevocationAnswer(t *testing.T) {
	w := newWorld(t)
	data := w.samples()["authorization"].data
	credentials, req := w.chain(2)
	asked := 0
	w.reconfigure(func(c *artifact.Config) {
		c.Revocation = revocation.SourceFunc(func(context.Context, revocation.Ref) (revocation.Status, error) {
			asked++
			return revocation.Status{State: []revocation.State{revocation.Good, revocation.Tolerated}[asked%2]}, nil
		})
	})
	chain, err := w.VerifyChain(t.Context(), credentials, req)
	require.NoError(t, err)
	for _, report := range []artifact.Report{chain.Report(), w.verified(data).Report()} {
		assert.Contains(t, strings.Join(report.NotChecked, "\n"), "tolerated")
	}
}

func TestVerifyResponse(t *testing.T) {
	w, nonce := newWorld(t), did.GenerateNonce()
	response, err := w.agent.Respond(nonce)
	require.NoError(t, err)
	id, err := w.VerifyResponse(t.Context(), nonce, response)
	require.NoError(t, err)
	assert.Equal(t, w.agent.DID(), id)
	_, err = w.VerifyResponse(t.Context(), did.GenerateNonce(), response)
	assert.ErrorIs(t, err, moltrust.ErrBadSignature)
	w.revoked.Revoke(id, "", time.Time{})
	_, err = w.VerifyResponse(t.Context(), nonce, response)
	trusttest.Refused(t, err, moltrust.ErrRevoked, "did")
}

func TestMissingConfigurationDenies(t *testing.T) {
	w := newWorld(t)
	for want, c := range map[string]artifact.Config{
		"Resolver":   {Revocation: &w.revoked},
		"SkipChecks": {Resolver: &w.docs},
		"Registry":   {Resolver: &w.docs, Revocation: &w.revoked, Registry: "https://registry.example"},
		"Providers":  {Resolver: &w.docs, Revocation: &w.revoked, Providers: []string{""}},
	} {
		_, err := artifact.NewVerifier(c)
		assert.ErrorContains(t, err, want)
	}
	samples := w.samples()
	for _, v := range []*artifact.Verifier{nil, {}} {
		_, err := v.VerifyResponse(t.Context(), "", did.Response{})
		assert.ErrorContains(t, err, "NewVerifier")
		for _, s := range samples {
			_, err := v.ReceivedAt(time.Time{}).Verify(t.Context(), s.data)
			assert.ErrorContains(t, err, "NewVerifier")
		}
	}
	w.reconfigure(func(c *artifact.Config) { c.Registry, c.Providers = "", nil })
	for _, name := range []string{"violation", "reversal", "identity"} {
		_, err := w.Verify(t.Context(), samples[name].data)
		assert.ErrorIs(t, err, moltrust.ErrBadSignature)
	}
	var zero artifact.Verified[artifact.Authorization]
	assert.Nil(t, zero.JSON())
	assert.Zero(t, zero.Report())
	assert.Zero(t, artifact.Chain{}.Report())
}

func TestOversizedArtifacts(t *testing.T) {
	w := newWorld(t)
	a := w.grant(w.agent, "transact")
	data := w.authorize(w.principal, a)
	padding := []byte(strings.Repeat(" ", moltrust.MaxArtifactBytes-len(data)))
	w.verified(slices.Concat(data, padding))
	_, err := w.Verify(t.Context(), slices.Concat(data, padding, []byte(" ")))
	trusttest.Refused(t, err, moltrust.ErrMalformed, "")

	a.Extra = extra("note", `"`+string(padding)+`"`)
	_, err = artifact.IssueAuthorization(w.principal, a, w.opts...)
	assert.ErrorContains(t, err, "larger than", "it fits only until the proof is added")
}

// FuzzVerify checks that whatever verifies was issued, and that the rest is
// refused with one kind of error.
func FuzzVerify(f *testing.F) {
	issued := map[string]bool{}
	w := newWorld(f)
	for name, s := range w.samples() {
		// Fuzzing workers must know the same artifacts, whose ids are random.
		switch name {
		case "bilateral":
			f.Add(trusttest.Edit(f, s.data, "id", someID))
			continue
		case "one-sided":
			s.data = trusttest.Edit(f, s.data, "outcomeHash", "sha256:"+strings.Repeat("a", 64))
		case "authorization":
			s.data = trusttest.Edit(f, s.data, "credentialStatus.id", "https://registry.example/7")
		}
		data := w.resigned(s, "id", someID)
		f.Add(data)
		issued[signedPart(f, data)] = true
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if v, err := w.Verify(t.Context(), data); err == nil {
			require.True(t, issued[signedPart(t, v.JSON())])
		} else {
			require.Len(t, trusttest.Kinds(err), 1, "%v", err)
		}
	})
}

func signedPart(t testing.TB, data []byte) string {
	for _, member := range []string{"proof", "proofInitiator", "registrySignature"} {
		data = trusttest.Edit(t, data, member, trusttest.Remove{})
	}
	return string(data)
}
