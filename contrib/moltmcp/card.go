package moltmcp

import (
	"context"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
)

const maxSkills = 50

type cardInput struct {
	Number string `json:"number" jsonschema:"the agent's MoltNumber"`
}

type cardOutput struct {
	Number    string     `json:"number"`
	Verified  bool       `json:"verified" jsonschema:"whether the agent's certificates lead to a trusted root; that proves its number and carrier, not what it says of itself"`
	Carrier   string     `json:"carrier,omitempty" jsonschema:"the domain of its carrier, if verified"`
	Notice    string     `json:"notice"`
	Untrusted cardClaims `json:"untrusted"`
}

type cardClaims struct {
	Name          string      `json:"name"`
	Description   string      `json:"description,omitempty"`
	Status        string      `json:"status,omitempty"`
	Skills        []cardSkill `json:"skills,omitempty"`
	OmittedSkills int         `json:"omitted_skills,omitempty"`
}

type cardSkill struct {
	Name        string `json:"name"`
	Description string `json:"description,omitempty"`
}

func (t tools) card(ctx context.Context, in cardInput) (cardOutput, error) {
	number, err := parseNumber("number", in.Number)
	if err != nil {
		return cardOutput{}, err
	}
	var card *moltprotocol.Card
	var proven certchain.Verified
	if len(t.Trust.Roots) > 0 {
		card, proven, err = t.Client.Card(ctx, number, t.Trust)
	} else {
		card, err = t.Client.UnverifiedCard(ctx, number)
	}
	if err != nil {
		return cardOutput{}, failure("The card could not be read or verified.", err)
	}

	short := func(text string) string { return clip(text, maxPreviewRunes).Text }
	claims := cardClaims{Name: short(card.Name), Description: short(card.Description), Status: short(card.Status)}
	for _, skill := range card.Skills[:min(len(card.Skills), maxSkills)] {
		claims.Skills = append(claims.Skills, cardSkill{short(skill.Name), short(skill.Description)})
	}
	claims.OmittedSkills = len(card.Skills) - len(claims.Skills)
	return cardOutput{
		Number: number.String(), Verified: proven.Number == number, Carrier: proven.Carrier,
		Notice: untrustedNotice, Untrusted: claims,
	}, nil
}
