// Package spelling compares names regardless of case and separators, and finds the name that a typo was meant to be.
package spelling

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/agnivade/levenshtein"
)

// Suggest returns `did you mean "name"?` for the one of names that is nearest to word, or otherwise if none is near.
func Suggest(word string, names []string, otherwise string) string {
	if name, ok := Nearest(word, names); ok {
		return fmt.Sprintf("did you mean %q?", name)
	}
	return otherwise
}

// Nearest returns the one of names with the smallest edit distance to word, after [Fold], if that is small enough for a likely
// typo: at most 2, or a third of word's length if that is more, and always less than that length. An exact match counts.
func Nearest(word string, names []string) (best string, found bool) {
	word = Fold(word)
	length := utf8.RuneCountInString(word)
	limit := max(2, length/3)
	for _, name := range slices.Sorted(slices.Values(names)) {
		if d := levenshtein.ComputeDistance(word, Fold(name)); d <= limit && d < length {
			best, found, limit = name, true, d-1
		}
	}
	return best, found
}

// Equal reports whether two names are the same after [Fold].
func Equal(a, b string) bool { return Fold(a) == Fold(b) }

// Fold returns name in lower case and without underscores, hyphens and spaces, so
// that idle_timeout, idle-timeout and IdleTimeout compare equal.
func Fold(name string) string {
	return strings.Map(func(r rune) rune {
		if r == '_' || r == '-' || r == ' ' {
			return -1
		}
		return r
	}, strings.ToLower(name))
}
