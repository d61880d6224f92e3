package jws

import (
	"context"
	"time"

	"github.com/molt-go/molt/moltrust/did"
)

// CheckResponse takes step 4 for a challenge that another verifier made.
func CheckResponse(ctx context.Context, r did.Resolver, text, subject string, c Challenge, now time.Time) error {
	signed, answer, err := readResponse(text)
	if err != nil {
		return err
	}
	return answer.check(ctx, r, signed, subject, c, now)
}
