package evidence

import (
	"context"
	"slices"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
)

// maxVerticals bounds one issuer's endorsements of one subject, each of which
// has to be read for every score of that subject.
const maxVerticals = 32

type pair struct{ issuer, subject string }

// An endorsementBatch is what the tables say about the endorsements of one
// commit. It is kept up to date as they are taken, one after the other.
type endorsementBatch struct {
	*Handlers
	signers     map[string]*store.Signer
	agents      standing.Agents
	revocations standing.Revocations
	stored      map[store.Credential]bool
	reservedFor map[string]string // the issuer, by id
	latest      map[pair][]*store.EndorsementRow

	// rows holds the latest and the new ones, and superseded what they revoke.
	rows       []*store.EndorsementRow
	superseded []store.Revocation
}

func (h *Handlers) storeEndorsements(ctx context.Context, w *store.Writer, items []endorsement) ([]error, error) {
	b := &endorsementBatch{Handlers: h}
	if err := b.load(ctx, w, items); err != nil {
		return nil, err
	}
	refusals := make([]error, len(items))
	for i := range items {
		refusals[i] = b.take(&items[i])
	}
	if err := w.PutEndorsements(ctx, b.rows); err != nil {
		return nil, err
	}
	return refusals, w.AddRevocations(ctx, b.superseded)
}

func (b *endorsementBatch) load(ctx context.Context, w *store.Writer, items []endorsement) (err error) {
	var ids, issuers, subjects []string
	var credentials []store.Credential
	var endorsements []store.Endorsement
	for _, e := range items {
		ids = append(ids, e.ID)
		issuers = append(issuers, e.Issuer)
		subjects = append(subjects, e.Subject)
		credentials = append(credentials, e.Credential())
		endorsements = append(endorsements, e.Endorsement)
	}
	if b.signers, err = w.Signers(ctx, issuers); err != nil {
		return err
	}
	if b.agents, err = w.Agents(ctx, slices.Concat(issuers, subjects)); err != nil {
		return err
	}
	if b.revocations, err = standing.RevocationsOf(ctx, w, credentials); err != nil {
		return err
	}
	if b.stored, err = w.StoredEndorsements(ctx, credentials); err != nil {
		return err
	}
	reservations, err := w.Reservations(ctx, ids)
	if err != nil {
		return err
	}
	b.reservedFor = map[string]string{}
	for _, r := range reservations {
		b.reservedFor[r.ID] = r.Issuer
	}
	latest, err := w.LatestEndorsements(ctx, endorsements)
	b.latest = map[pair][]*store.EndorsementRow{}
	for i := range latest {
		b.add(&latest[i])
	}
	return err
}

func (b *endorsementBatch) add(row *store.EndorsementRow) {
	p := pair{row.Issuer, row.Subject}
	b.latest[p] = append(b.latest[p], row)
	b.rows = append(b.rows, row)
}

// take adds an endorsement to the batch, or refuses it and changes nothing.
func (b *endorsementBatch) take(e *endorsement) error {
	if err := b.check(e); err != nil {
		return err
	}
	displaced, err := b.displacedBy(e)
	if err != nil {
		return err
	}
	signer, allowed := b.signers[e.Issuer], b.Share(e.Issuer, true)
	if err := allowed.Check(signer, e.ReceivedAt); err != nil {
		return err
	}
	allowed.Spend(signer, e.ReceivedAt, len(e.body))
	noteNamed(signer, e.ReceivedAt)

	if displaced != nil {
		displaced.Replaced = true
	}
	if displaced != nil && displaced.Vertical == e.Vertical {
		b.superseded = append(b.superseded, store.Revocation{
			Credential: displaced.Credential(), Reason: string(revocation.Superseded), RevokedAt: e.ReceivedAt, EndsAt: displaced.ExpiresAt,
		})
	}
	b.stored[e.Credential()] = true
	b.add(&store.EndorsementRow{Endorsement: e.Endorsement, Body: e.body})
	return nil
}

func (b *endorsementBatch) check(e *endorsement) error {
	if err := e.verification.Holds(b.agents); err != nil {
		return err
	}
	if b.stored[e.Credential()] {
		return api.About(store.ErrDuplicate, "endorsement %s", e.ID)
	}
	if err := b.revocations.Check(e.Credential()); err != nil {
		return err
	}
	if issuer, reserved := b.reservedFor[e.ID]; reserved && issuer != e.Issuer {
		return api.Forbidden.Errorf("the id %s is reserved for %s", e.ID, issuer)
	}
	if _, err := b.agents.Active(e.Subject); err != nil || e.Issuer == b.Operator.ID {
		return err
	}
	issuer, err := b.agents.Active(e.Issuer)
	if err != nil {
		return err
	}
	seed := issuer.Bootstrap > 0 && e.ReceivedAt.Sub(issuer.RegisteredAt.Time) < score.DefaultParams().BootstrapPeriod
	if e.Basis == string(artifact.BasisOperator) && !seed {
		return api.Forbidden.Errorf("the basis %q is for the operator, and for seed agents in their first 90 days", e.Basis)
	}
	return nil
}

// displacedBy returns the endorsement that gives way to e: the last in its
// vertical, or an expired one if the pair has no vertical left, or none.
func (b *endorsementBatch) displacedBy(e *endorsement) (*store.EndorsementRow, error) {
	var verticals int
	var expired *store.EndorsementRow
	for _, last := range b.latest[pair{e.Issuer, e.Subject}] {
		switch {
		case last.Replaced:
			continue
		case last.Vertical == e.Vertical && e.IssuedAt.Before(last.IssuedAt.Time):
			return nil, api.Conflict.Errorf("the newer endorsement %s supersedes this one", last.ID)
		case last.Vertical == e.Vertical:
			return last, nil
		case !last.ExpiresAt.After(e.ReceivedAt.Time):
			expired = last
		}
		verticals++
	}
	if verticals < maxVerticals {
		return nil, nil
	}
	if expired == nil {
		return nil, api.Conflict.Errorf("an issuer endorses one subject in at most %d verticals, until one of those endorsements expires", maxVerticals)
	}
	return expired, nil
}
