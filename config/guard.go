package config

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"dormouse/internal/spelling"
)

// A guard that is misspelt or misplaced must disable its route, rather than leave it open
// unnoticed. The functions in this file recognise a guard where none belongs.

// unsupportedGuards returns the names of GoDoxy's middlewares that restrict access and that dormouse lacks.
func unsupportedGuards() []string {
	return []string{"oidc", "hcaptcha", "crowdsec"}
}

// unsupportedRules returns the names of GoDoxy's route settings that restrict access and that dormouse lacks.
func unsupportedRules() []string {
	return []string{"rules", "rule_file", "path_patterns", "inbound_mtls_profile", "tls_termination"}
}

// guardKeys returns the keys that configure a guard: "middlewares", and the name of every guard, supported or not.
func guardKeys() []string {
	return slices.Concat(unsupportedGuards(), supportedGuardNames(), []string{"middlewares"})
}

// mentionsGuard reports whether any word of text is, or nearly is, the name of a setting that restricts access.
func mentionsGuard(text string) bool {
	names := slices.Concat(guardKeys(), unsupportedRules(), []string{"bind"})
	words := strings.FieldsFunc(text, func(r rune) bool { return !unicode.IsLetter(r) && r != '_' && r != '-' })
	return slices.ContainsFunc(words, func(word string) bool {
		_, near := spelling.Nearest(word, names)
		return near
	})
}

// checkNoNestedGuard returns an error if a guard is written anywhere under n, which is a setting that is ignored.
// For a label of several lines that mentions a guard but is not valid YAML, it returns the syntax error.
func checkNoNestedGuard(n *node) error {
	inner, err := n.asYAML()
	if err != nil {
		if strings.Contains(n.text, "\n") && mentionsGuard(n.text) {
			return err
		}
		return nil // plain text, such as a description
	}
	for _, child := range inner.children {
		if slices.ContainsFunc(guardKeys(), func(name string) bool { return spelling.Equal(name, child.key) }) {
			return invalid(fmt.Sprintf("%q guards nothing under %q", child.key, n.key), "move it out, or check its indentation")
		}
		if err := checkNoNestedGuard(child); err != nil {
			return err
		}
	}
	return nil
}

// checkUnprefixedLabel checks a label that does not begin with "proxy.". If the
// prefix seems to be misspelt or forgotten, it returns an error for a guard or an
// exclusion, and a warning for a setting of the container.
func checkUnprefixedLabel(name, text string) error {
	first, rest, _ := strings.Cut(strings.ToLower(name), ".")
	second, _, _ := strings.Cut(rest, ".")
	_, near := spelling.Nearest(first, []string{"proxy"})
	_, setting := new(labelReader).fields().find(rest)
	problem, fix := fmt.Sprintf("the label does not begin with %q", labelPrefix), "begin it with proxy.<alias>."
	if near {
		fix = fmt.Sprintf("did you mean %q?", labelPrefix+rest)
	}
	switch {
	case near && (mentionsGuard(rest) || containsSettings(name, text) && mentionsGuard(text)),
		near && spelling.Fold(rest) == "exclude", first == "middlewares", second == "middlewares":
		return invalid(problem, fix)
	case near && setting:
		return warning(problem, fix)
	}
	return nil
}
