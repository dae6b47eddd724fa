//go:build ruleguard

// Package gorules has this project's own lint rules, which golangci-lint runs through ruleguard.
package gorules

import "github.com/quasilyte/go-ruleguard/dsl"

// errorsInOr reports cmp.Or over errors. It looks like steps that stop at the
// first failure, but Go evaluates every argument.
func errorsInOr(m dsl.Matcher) {
	m.Match(`cmp.Or($first, $*_)`).
		Where(m["first"].Type.Is("error")).
		Report(`cmp.Or evaluates all of its arguments; check each error with an if, or use errors.Join`)
}

// stepInInitialiser reports an if whose initialiser is a step of its own: an
// update, or an assignment that the condition does not test. A bare call there
// is reported by gocritic's initClause.
func stepInInitialiser(m dsl.Matcher) {
	m.Match(`if $_ += $_; $_ { $*_ }`, `if $_ += $_; $_ { $*_ } else { $*_ }`, `if $_ -= $_; $_ { $*_ }`, `if $_ -= $_; $_ { $*_ } else { $*_ }`).
		Report(`write the update as a statement of its own, before the if`)
	m.Match(`if $assigned = $_; $condition { $*_ }`, `if $assigned = $_; $condition { $*_ } else { $*_ }`).
		Where(!m["condition"].Contains(`$assigned`)).
		Report(`write the assignment as a statement of its own, before the if`)
}
