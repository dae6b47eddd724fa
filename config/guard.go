package config

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"dormouse/internal/spelling"
)

// A guard that is misspelt or misplaced must close its route rather than go
// unnoticed. This file knows one where it does not belong.

// lackingGuards are GoDoxy's middlewares that restrict access, and that we do not offer.
func lackingGuards() []string {
	return []string{"oidc", "hcaptcha", "crowdsec"}
}

// lackingRules are GoDoxy's route settings of the same kind.
func lackingRules() []string {
	return []string{"rules", "rule_file", "path_patterns", "inbound_mtls_profile", "tls_termination"}
}

func guardNames() []string {
	return append(lackingGuards(), "middlewares", "cidr_whitelist", "cidr_blacklist", "rate_limit", "basic_auth", "forward_auth")
}

// mentionsGuard reports whether any word of text is nearly the name of a
// setting that restricts access.
func mentionsGuard(text string) bool {
	names := slices.Concat(guardNames(), lackingRules(), []string{"bind"})
	words := strings.FieldsFunc(text, func(r rune) bool { return !unicode.IsLetter(r) && r != '_' && r != '-' })
	return slices.ContainsFunc(words, func(word string) bool {
		_, near := spelling.Nearest(word, names)
		return near
	})
}

// nestedGuard finds a guard that has slipped under a setting which is not read.
func nestedGuard(n *node) error {
	inner, err := n.expanded()
	if err != nil {
		if strings.Contains(n.text, "\n") && mentionsGuard(n.text) {
			return err
		}
		return nil // plain text, such as a description
	}
	for _, child := range inner.children {
		if slices.ContainsFunc(guardNames(), func(name string) bool { return spelling.Fold(name) == spelling.Fold(child.key) }) {
			return wrong(fmt.Sprintf("%q guards nothing under %q", child.key, n.key), "move it out, or check its indentation")
		}
		if err := nestedGuard(child); err != nil {
			return err
		}
	}
	return nil
}

// strayLabel checks a label without our prefix, in case it was meant to have one.
func strayLabel(name, text string) error {
	first, rest, _ := strings.Cut(strings.ToLower(name), ".")
	second, _, _ := strings.Cut(rest, ".")
	near := spelling.Resembles(first, "proxy")
	_, setting := new(labelReader).fields().find(rest)
	problem, fix := fmt.Sprintf("the label does not begin with %q", labelPrefix), "begin it with proxy.<alias>."
	if near {
		fix = fmt.Sprintf("did you mean %q?", labelPrefix+rest)
	}
	switch {
	case near && (mentionsGuard(rest) || holdsSettings(name, text) && mentionsGuard(text)),
		near && spelling.Fold(rest) == "exclude", first == "middlewares", second == "middlewares":
		return wrong(problem, fix)
	case near && setting:
		return warning(problem, fix)
	}
	return nil
}
