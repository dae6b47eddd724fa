package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"

	"dormouse/internal/spelling"
)

// reader checks one setting and stores its value.
type reader func(*node) error

// fields names the settings of one section.
type fields map[string]reader

// with returns the union of two sections.
func (f fields) with(more fields) fields {
	maps.Copy(f, more)
	return f
}

func (f fields) names() []string { return slices.Sorted(maps.Keys(f)) }

func (f fields) find(key string) (reader, bool) {
	for name, read := range f {
		if spelling.Fold(name) == spelling.Fold(key) {
			return read, true
		}
	}
	return nil, false
}

// decoder gathers the faults that readers find.
type decoder struct {
	faults Faults
}

func (d *decoder) read(n *node, read reader) { d.report(n.place, read(n)) }

func (d *decoder) report(place string, err error) {
	if err == nil || errors.Is(err, errUnset) {
		return
	}
	m, ok := errors.AsType[*mistake](err)
	if !ok {
		m = &mistake{severity: Error, problem: err.Error(), fix: "correct the value"}
	}
	fault := Fault{Severity: m.severity, Place: place, Problem: m.problem, Fix: m.fix}
	if m.severity == Warning {
		fault.Effect = cmp.Or(m.reading, "ignored")
	}
	d.faults = append(d.faults, fault)
}

func faultsOf(place string, err error) Faults {
	var d decoder
	d.report(place, err)
	return d.faults
}

// section reads a mapping whose keys are known.
func (d *decoder) section(f fields) reader {
	return d.entries(spelling.Fold, func(n *node) error {
		read, ok := f.find(n.key)
		if !ok {
			return unknownSetting(n.key, f.names())
		}
		mayBeASlip := n.blank && hasRiskyDefault(n.key)
		n.unset = n.null && !mayBeASlip
		return read(n)
	})
}

// errUnset is how a reader says that it has left a null setting at its default. It is not a fault.
var errUnset = errors.New("the setting is null")

// hasRiskyDefault reports whether a setting's default widens access, or leads away from the
// user's data or servers. Such a setting that has been left blank, as by a template, is a fault.
func hasRiskyDefault(key string) bool {
	risky := []string{
		"add_prefix", "address", "auth_endpoint", "bind", "host", "http", "require_label", "ssl_trusted_certificate",
		"data", "database", "endpoint", "id", "peer", "sink", "workloads",
	}
	return slices.ContainsFunc(risky, func(name string) bool { return spelling.Fold(name) == spelling.Fold(key) })
}

// optional takes null for the default, where the reader would take it for an empty value.
func optional(read reader) reader {
	return func(n *node) error {
		if n.unset {
			return errUnset
		}
		return read(n)
	}
}

func unknownSetting(key string, names []string) error {
	return wrong(fmt.Sprintf("there is no setting %q", withoutValue(key)),
		spelling.Suggest(key, names, "remove it, or see the reference for the settings that belong here"))
}

// entries reads each entry of a mapping. Keys that canonical makes equal are duplicates.
func (d *decoder) entries(canonical func(string) string, read reader) reader {
	return func(n *node) error {
		n, err := n.expanded()
		if err != nil {
			return err
		}
		if n.shape == list || n.text != "" {
			return wrong("this takes settings of its own, not a plain value or a list", `write them as "name: value" below it`)
		}
		seen := map[string]string{}
		for _, child := range n.children {
			if first, twice := seen[canonical(child.key)]; twice {
				if !child.merged {
					d.report(child.place, wrong("already set at "+first, "remove one of the two"))
				}
				continue
			}
			seen[canonical(child.key)] = child.place
			d.read(child, read)
		}
		return nil
	}
}

// each reads each item of a list.
func (d *decoder) each(read reader) reader {
	return func(n *node) error {
		if n.shape == mapping || n.text != "" {
			return wrong("this takes a list", `begin each item with "- "`)
		}
		for _, item := range n.children {
			d.read(item, read)
		}
		return nil
	}
}

// value reads a single value through parse.
func value[T any](into *T, parse func(string) (T, error)) reader {
	return func(n *node) error {
		if n.shape == list || n.shape == mapping {
			return wrong("this takes a single value", "write it on the same line, with nothing nested below")
		}
		v, err := parse(strings.TrimSpace(n.text))
		if err != nil && n.unset {
			return errUnset
		}
		if usable(err) {
			*into = v
		}
		return err
	}
}

// values reads a YAML list, or words separated by commas or white space.
func values[T any](into *[]T, parse func(string) (T, error)) reader {
	return items(into, parse, isWordBreak)
}

// phrases is like values, for items that may hold spaces.
func phrases[T any](into *[]T, parse func(string) (T, error)) reader {
	return items(into, parse, func(r rune) bool { return r == ',' || r == '\n' })
}

func items[T any](into *[]T, parse func(string) (T, error), isBreak func(rune) bool) reader {
	return func(n *node) error {
		texts, err := n.split(isBreak)
		if err != nil {
			return err
		}
		parsed := make([]T, len(texts))
		for i, text := range texts {
			if parsed[i], err = parse(text); err != nil {
				return err
			}
		}
		*into = parsed
		return nil
	}
}

func isWordBreak(r rune) bool { return r == ',' || unicode.IsSpace(r) }

func (n *node) words() ([]string, error) { return n.split(isWordBreak) }

func (n *node) split(isBreak func(rune) bool) (texts []string, err error) {
	if n.shape == label && isYAMLList(n.text) {
		if n, err = n.expanded(); err != nil {
			return nil, err
		}
	}
	if n.shape == mapping {
		return nil, wrong("this takes a list of plain values", "write it as [a, b], with no space after a colon")
	}
	for text := range strings.FieldsFuncSeq(n.text, isBreak) {
		if text = strings.TrimSpace(text); text != "" {
			texts = append(texts, text)
		}
	}
	for _, item := range n.children {
		more, err := item.split(isBreak)
		if err != nil {
			return nil, err
		}
		texts = append(texts, more...)
	}
	return texts, nil
}

func isYAMLList(text string) bool {
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			return line[0] == '[' || strings.HasPrefix(line, "- ")
		}
	}
	return false
}

// ignored stands for another tool's setting that a route can do without.
func ignored(n *node) error {
	if err := nestedGuard(n); err != nil {
		return err
	}
	return warning(fmt.Sprintf("dormouse does not offer %q", n.key), "remove it")
}

// lacking stands for another tool's setting without which a route would do something else.
func lacking(n *node) error {
	return wrong(fmt.Sprintf("dormouse does not offer %q", n.key), "remove it")
}

// refused stands for another tool's setting that restricts access.
func refused(n *node) error {
	return wrong(fmt.Sprintf("dormouse does not offer %q, which restricts access", n.key),
		"guard the route another way, then remove it")
}
