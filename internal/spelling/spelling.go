// Package spelling compares names as people type them.
package spelling

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/agnivade/levenshtein"
)

// Suggest asks whether word was meant to be the nearest of names, and returns
// otherwise if none is near.
func Suggest(word string, names []string, otherwise string) string {
	if name, ok := Nearest(word, names); ok {
		return fmt.Sprintf("did you mean %q?", name)
	}
	return otherwise
}

// Nearest returns the name that word is a likely slip for.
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

// Resembles reports whether word is a likely slip for name.
func Resembles(word, name string) bool {
	_, near := Nearest(word, []string{name})
	return near
}

// Fold makes idle_timeout, idle-timeout and IdleTimeout the same name.
func Fold(name string) string {
	return strings.Map(func(r rune) rune {
		if r == '_' || r == '-' || r == ' ' {
			return -1
		}
		return r
	}, strings.ToLower(name))
}
