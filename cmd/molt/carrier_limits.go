package main

import (
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/carrier"
)

// limitFlags adds the flags for a carrier's limits. What it returns puts them into a Config.
func limitFlags(cmd *cobra.Command) func(*carrier.Config) error {
	var given carrier.Config
	f := cmd.Flags()
	f.BoolVar(&given.NoRateLimit, "no-rate-limit", false, "switch the rate limits off")
	rates := f.StringArray("rate-limit", nil, "replace the limit on sends, sends-to-one, requests or lookups, as `NAME=BURST/EVERY`; sends=100/50ms allows 100 at once and one more every 50 ms")
	f.IntVar(&given.RateLimits.Streams, "max-streams", 0, "how many event streams may be open (default 4096)")
	f.IntVar(&given.RateLimits.StreamsPerCaller, "max-streams-per-caller", 0, "how many event streams one caller may have open (default 64)")
	f.Int64Var(&given.MaxBodyBytes, "max-body-bytes", 0, "the largest request or webhook answer, up to 16777216 (default 262144)")
	f.IntVar(&given.MaxInbox, "max-inbox", 0, "how many tasks may wait for one agent (default 1000)")
	f.DurationVar(&given.RingTimeout, "ring-timeout", 0, "how long a caller waits for a webhook's answer before it is told that the task is queued (default 30s)")
	f.DurationVar(&given.AnswerTimeout, "answer-timeout", 0, "how long a webhook may stay silent before the attempt fails (default ten times --ring-timeout)")
	return func(cfg *carrier.Config) error {
		cfg.NoRateLimit = given.NoRateLimit
		cfg.RateLimits = given.RateLimits
		cfg.MaxBodyBytes = given.MaxBodyBytes
		cfg.MaxInbox = given.MaxInbox
		cfg.RingTimeout = given.RingTimeout
		cfg.AnswerTimeout = given.AnswerTimeout
		for _, text := range *rates {
			if err := addRate(&cfg.RateLimits, text); err != nil {
				return err
			}
		}
		return nil
	}
}

func addRate(limits *carrier.RateLimits, text string) error {
	name, rate, _ := strings.Cut(text, "=")
	list := map[string]*[]carrier.Rate{
		"sends":        &limits.Sends,
		"sends-to-one": &limits.SendsToOne,
		"requests":     &limits.Requests,
		"lookups":      &limits.Lookups,
	}[name]
	if list == nil {
		return usagef("--rate-limit: %q is not one of sends, sends-to-one, requests and lookups", name)
	}
	burstText, everyText, _ := strings.Cut(rate, "/")
	burst, errBurst := strconv.Atoi(burstText)
	every, errEvery := time.ParseDuration(everyText)
	if errBurst != nil || errEvery != nil || burst <= 0 || every <= 0 {
		return usagef("--rate-limit: %q is not a burst and the time in which one more request is allowed, such as 100/50ms", rate)
	}
	*list = append(*list, carrier.Rate{Burst: burst, Every: every})
	return nil
}
