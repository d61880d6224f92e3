package aae

import (
	"regexp"
	"slices"
	"strings"

	"github.com/molt-go/molt/aae/internal/pattern"
)

// Lint returns what is well-formed but unlikely to be what the author meant,
// such as a lone "*" or a deny that can never apply. It returns at most 100 faults.
// A missing budget is reported as [Fault.Advice].
func (e *Envelope) Lint() []Fault {
	if e.zero() {
		return []Fault{{Message: "is empty"}}
	}
	l := linter{Envelope: e}
	l.patterns(memberAllowed, e.actions.Allow, l.allow)
	l.patterns(memberDenied, e.actions.Deny, l.denial)
	l.patterns(memberResources, e.resources, nil)
	l.patterns(memberTools, e.tools, nil)
	if l.err != nil {
		l.add("mandate", "was not fully checked: %v", l.err)
	}
	if len(e.actions.Allow) == 0 {
		l.add(memberAllowed, "is empty, so every request is denied")
	}
	if e.resources != nil && len(e.resources) == 0 {
		l.add(memberResources, "is empty, so every request is denied; leave it out to allow any resource")
	}
	l.delegation(e.terms.Mandate.Delegation)
	l.constraints(&e.terms.Constraints)
	for _, member := range e.ignored {
		l.add(member, "is unknown and has no effect")
	}
	return l.faults
}

// foreignNotation finds what other pattern languages give a meaning: the
// placeholders {id}, :id and <id>, a class or [id] that is no IPv6 host,
// alternatives, anchors and negation.
var foreignNotation = regexp.MustCompile(`\{[^/]*\}|(^|/):[A-Za-z_]\w*|<[^/]*>|\[[^/:]*\]|\([^/]*\|[^/]*\)|^[!^]|\$$`)

type linter struct {
	*Envelope
	faults
	search pattern.Search
	err    error
}

// none reports that no name matches a and b and nothing in except. It is false
// if the search ran out of steps.
func (l *linter) none(a, b *pattern.Pattern, except ...pattern.List) bool {
	name, err := l.search.Find(a, b, except...)
	if err != nil {
		l.err = err
	}
	return name == "" && err == nil
}

func (l *linter) patterns(member string, list pattern.List, more func(string, *pattern.Pattern)) {
	first := make(map[string]int, len(list))
	for i := range list {
		p, at := &list[i], element(member, i)
		earlier, repeated := first[p.Text]
		switch {
		case repeated:
			l.add(at, "repeats entry %d", earlier)
			continue
		case foreignNotation.MatchString(p.Text):
			l.add(at, `%q is plain text here: the only wildcards are "*" and "**"`, strings.TrimLeft(foreignNotation.FindString(p.Text), "/"))
		case member == memberDenied && strings.HasSuffix(p.Text, "/"):
			l.add(at, `denies nothing below it; end it in "/*" for that`)
		case p.Text == "*" && member != memberDenied:
			l.add(at, `a lone "*" stops at a slash, so it matches no URL; "**" matches everything`)
		case l.none(p, p):
			l.add(at, `matches nothing: no name may hold a space, \, ?, #, a dot segment, an empty segment or an escaped . / \ or %%`)
		case more != nil:
			more(at, p)
		}
		first[p.Text] = i
	}
}

func (l *linter) allow(member string, p *pattern.Pattern) {
	switch {
	case l.none(p, p, l.actions.Deny):
		l.add(member, "allows nothing: deniedActions covers all of it")
	case len(p.Text) > 1 && strings.Trim(p.Text, "*") == "":
		l.add(member, "allows every action that is not denied")
	}
}

func (l *linter) denial(member string, p *pattern.Pattern) {
	for i := range l.actions.Allow {
		if !l.none(p, &l.actions.Allow[i]) {
			return
		}
	}
	if strings.HasPrefix(p.Text, "/") {
		l.add(member, "can never apply to an allowed action; only a Falco rule made from it has any effect")
		return
	}
	l.add(member, "can never apply: allowedActions permits nothing that it matches")
}

func (l *linter) delegation(d Delegation) {
	switch {
	case !d.Allowed:
	case d.MaxDepth == 0:
		l.add(memberMaxDepth, "is 0, so nothing can be delegated")
	case d.MaxSubAgents == 0:
		l.add(memberSubAgents, "is 0, so no sub-agent will be let in")
	case !d.narrowsOnly():
		l.add(memberAttenuation, "is false, so children may exceed this envelope, and verifiers refuse them by default")
	}
}

func (l *linter) constraints(c *Constraints) {
	if len(l.open) == 0 {
		l.add(memberDuration, "no allowed day and hour falls within the envelope's life")
	}
	thresholds := slices.DeleteFunc(c.thresholds(), func(t threshold) bool { return !t.set() })
	if len(thresholds) > 0 && c.Limits.Currency == "" {
		l.add(memberCurrency, "is left out, so the thresholds apply to any currency")
	}
	if len(thresholds) > 0 && !l.approval.set() && !l.budget.set() {
		l.add(memberApproval, "is left out, so step-up alone permits any amount")
	}
	switch rate := c.Limits.MaxTransactionsPerHour; {
	case l.budget.set(), rate != nil && *rate == 0:
	case len(thresholds) == 0 && slices.Contains(l.terms.Mandate.Purpose, "commerce"):
		l.add("constraints.limits", "sets no threshold and no totalBudget, so any amount is allowed")
	case (len(thresholds) > 0 || c.Limits.Currency != "") && len(l.faults) < maxFaults:
		l.faults = append(l.faults, Fault{Member: memberBudget, Message: "is left out, so no budget bounds the sum of many transactions", Advice: true})
	}
	for _, f := range c.unsignable() {
		l.add(f.Member, "%s", f.Message)
	}
}

// unsignable lists the amounts that a signature would not cover in full.
func (c *Constraints) unsignable() (f faults) {
	for _, t := range c.amounts() {
		if t.set() && !t.value.Canonical() {
			f.add(t.member, "has more digits than a signature covers (RFC 8785); use at most 15")
		}
	}
	return f
}
