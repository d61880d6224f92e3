package a2abridge

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"sync"
	"time"

	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/ctxtime"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

const (
	skillsInterval = time.Minute
	skillsRetry    = 5 * time.Second
	sweepInterval  = 24 * time.Hour

	maxSkillBytes = 32_000
)

// Run does the bridge's work between turns, with the agent's own client, until ctx
// ends. It shows the server's skills on the carrier's card, cancels the tasks whose
// callers gave up on a question, and removes records after 30 days.
func (b *Bridge) Run(ctx context.Context, client *moltua.Client) {
	var wg sync.WaitGroup
	wg.Go(func() { b.publishSkills(ctx, client) })
	wg.Go(func() { b.passOnCancels(ctx, client) })
	wg.Go(func() { b.sweep(ctx) })
	wg.Wait()
}

// sweep also finds the tasks that an earlier process left open.
func (b *Bridge) sweep(ctx context.Context) {
	for {
		open, err := b.records.sweep()
		if err != nil {
			b.logger.ErrorContext(ctx, "the bridge's state could not be read", "error", err)
		}
		for _, key := range open {
			b.watches.set(key, true)
		}
		if !ctxtime.Sleep(ctx, sweepInterval) {
			return
		}
	}
}

// publishSkills logs only what changes, so a long outage takes one line.
func (b *Bridge) publishSkills(ctx context.Context, client *moltua.Client) {
	var published *a2a.Card
	var lastFault string
	for pause := time.Duration(0); ctxtime.Sleep(ctx, pause); {
		card, err := b.server.card(ctx)
		if err == nil && (published == nil || !reflect.DeepEqual(card, *published)) {
			b.logger.InfoContext(ctx, "read the A2A server's card", "name", card.Name, "version", card.Interface.Version,
				"streaming", card.Capabilities.Streaming, "skills", len(card.Skills))
			err = b.publish(ctx, client, card.Skills)
		}
		if err == nil {
			published, lastFault, pause = &card, "", skillsInterval
			continue
		}
		switch {
		case err.Error() == lastFault || ctx.Err() != nil:
		case isOutage(err):
			b.logger.WarnContext(ctx, "no task can be passed on until the A2A server's card can be read", "error", err)
		default:
			b.logger.WarnContext(ctx, "the A2A server's skills are not on the carrier's card yet", "error", err)
		}
		lastFault, pause = err.Error(), skillsRetry
	}
}

// publish returns an error only if trying again can help.
func (b *Bridge) publish(ctx context.Context, client *moltua.Client, offered []a2a.Skill) error {
	skills := cardSkills(offered)
	if len(skills) < len(offered) {
		b.logger.WarnContext(ctx, "some of the A2A server's skills have no id, or do not fit the carrier's card", "shown", len(skills))
	}
	err := client.SetSkills(ctx, skills)
	for _, lasting := range []error{moltua.ErrNotSupported, moltprotocol.CodeNotFound, moltprotocol.CodeBadRequest, moltprotocol.CodeTooLarge} {
		if errors.Is(err, lasting) {
			b.logger.WarnContext(ctx, "the carrier does not take the A2A server's skills", "error", err)
			return nil
		}
	}
	return err
}

// cardSkills returns as many skills as a carrier takes, with long descriptions cut short.
func cardSkills(offered []a2a.Skill) (skills []moltprotocol.Skill) {
	room := maxSkillBytes
	for _, s := range offered {
		skill := moltprotocol.Skill{ID: cmp.Or(s.ID, s.Name), Name: s.Name, Description: fmt.Sprintf("%.1000s", s.Description), Tags: s.Tags}
		encoded, _ := json.Marshal(skill) // it holds only strings
		if size := len(encoded) + len(","); skill.ID != "" && size <= room {
			skills = append(skills, skill)
			room -= size
		}
	}
	return skills
}
