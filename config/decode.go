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

// reader checks the value of one setting, and stores it in a variable that the reader was made for.
type reader func(*node) error

// fields maps the name of each setting in a section to its reader.
type fields map[string]reader

// with adds the entries of more to f, and returns f.
func (f fields) with(more fields) fields {
	maps.Copy(f, more)
	return f
}

// add makes read the reader of each of the named settings.
func (f fields) add(read reader, names ...string) {
	for _, name := range names {
		f[name] = read
	}
}

func (f fields) names() []string { return slices.Sorted(maps.Keys(f)) }

// find returns the reader for key, ignoring case, hyphens and underscores.
func (f fields) find(key string) (reader, bool) {
	for name, read := range f {
		if spelling.Equal(name, key) {
			return read, true
		}
	}
	return nil, false
}

// decoder runs readers, and collects their errors and warnings as faults.
type decoder struct {
	// dir is the directory that relative paths start from.
	dir string
	// inWorkload is set for a workload file, in which a duration without a unit is in milliseconds.
	inWorkload bool
	faults     Faults
}

// read runs a reader on n, and records its error as a fault at n's place.
func (d *decoder) read(n *node, read reader) { d.report(n.place, read(n)) }

// readSection reads the mapping n with the readers in f, and returns the faults that this recorded.
func (d *decoder) readSection(n *node, f fields) Faults {
	before := len(d.faults)
	d.read(n, d.section(f))
	return d.faults[before:]
}

// readAndCheck reads the mapping n with the readers in f. Unless one of its settings has an
// error, it then returns the result of check, which checks the settings against each other.
func (d *decoder) readAndCheck(n *node, f fields, check func() error) error {
	if d.readSection(n, f).HasErrors() {
		return nil
	}
	return check()
}

// report records err as a fault at place, unless err is nil or errUnset. An error that is not a
// settingError gets a general fix, and a warning without an effect gets the effect "ignored".
func (d *decoder) report(place string, err error) {
	if err == nil || errors.Is(err, errUnset) {
		return
	}
	fault, ok := errors.AsType[settingError](err)
	if !ok {
		fault = settingError{Severity: Error, Problem: err.Error(), Fix: "correct the value"}
	}
	fault.Place = place
	if fault.Severity == Warning {
		fault.Effect = cmp.Or(fault.Effect, "ignored")
	}
	d.faults = append(d.faults, Fault(fault))
}

// faultsOf returns err as a list of one fault at place, or nil if err is nil.
func faultsOf(place string, err error) Faults {
	var d decoder
	d.report(place, err)
	return d.faults
}

// section returns a reader of a mapping that passes each entry to its reader in f, and reports any other key.
// It marks a null entry as unset, unless the entry is blank and its default is risky (see hasRiskyDefault).
func (d *decoder) section(f fields) reader {
	return d.entries(spelling.Fold, func(n *node) error {
		read, ok := f.find(n.key)
		if !ok {
			fix := spelling.Suggest(n.key, f.names(), "remove it, or see the reference for the settings that belong here")
			return invalid(fmt.Sprintf("there is no setting %q", withoutValue(n.key)), fix)
		}
		mayBeAnAccident := n.blank && hasRiskyDefault(n.key)
		n.unset = n.null && !mayBeAnAccident
		return read(n)
	})
}

// errUnset is returned by a reader that has left a null setting at its default. It is not recorded as a fault.
var errUnset = errors.New("the setting is null")

// hasRiskyDefault reports whether the default of a setting widens access, or points away from the
// user's data or servers. Leaving such a setting blank, as a template may, is an error.
func hasRiskyDefault(key string) bool {
	risky := []string{
		"add_prefix", "address", "auth_endpoint", "bind", "host", "http", "require_label", "ssl_trusted_certificate",
		"data", "database", "endpoint", "id", "peer", "sink", "workloads",
	}
	return slices.ContainsFunc(risky, func(name string) bool { return spelling.Equal(name, key) })
}

// optional wraps a reader so that a null setting keeps its default, rather than being read as an empty value.
func optional(read reader) reader {
	return func(n *node) error {
		if n.unset {
			return errUnset
		}
		return read(n)
	}
}

// entries returns a reader of a mapping that calls read for each entry, and records its error as a
// fault. Two keys are duplicates if canonical returns the same for both. The later one is skipped, and
// is an error unless it came from a YAML merge.
func (d *decoder) entries(canonical func(string) string, read reader) reader {
	return func(n *node) error {
		n, err := n.asYAML()
		if err != nil {
			return err
		}
		if n.shape == list || n.text != "" {
			return invalid("this takes settings of its own, not a plain value or a list", `write them as "name: value" below it`)
		}
		seen := map[string]string{}
		for _, child := range n.children {
			if first, twice := seen[canonical(child.key)]; twice {
				if !child.merged {
					d.report(child.place, invalid("already set at "+first, "remove one of the two"))
				}
				continue
			}
			seen[canonical(child.key)] = child.place
			d.read(child, read)
		}
		return nil
	}
}

// each returns a reader of a list that calls read for each item, and records its error as a fault.
func (d *decoder) each(read reader) reader {
	return func(n *node) error {
		if n.shape == mapping || n.text != "" {
			return invalid("this takes a list", `begin each item with "- "`)
		}
		for _, item := range n.children {
			d.read(item, read)
		}
		return nil
	}
}

// value returns a reader that trims and parses a single value, and stores it in into if it is usable (see isUsable).
// An unset setting is parsed as the empty string; if that fails, the reader keeps the default and returns errUnset.
func value[T any](into *T, parse func(string) (T, error)) reader {
	return func(n *node) error {
		if n.shape == list || n.shape == mapping {
			return invalid("this takes a single value", "write it on the same line, with nothing nested below")
		}
		v, err := parse(strings.TrimSpace(n.text))
		if err != nil && n.unset {
			return errUnset
		}
		if isUsable(err) {
			*into = v
		}
		return err
	}
}

// values returns a reader that parses each item of a YAML list, or each word of a text in
// which commas or white space separate the words, and stores the results in into.
func values[T any](into *[]T, parse func(string) (T, error)) reader {
	return items(into, parse, isWordBreak)
}

// phrases is like values, but splits only at commas and line breaks, so that an item may contain spaces.
func phrases[T any](into *[]T, parse func(string) (T, error)) reader {
	return items(into, parse, func(r rune) bool { return r == ',' || r == '\n' })
}

// items implements values and phrases. isBreak reports whether a character separates two items.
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

// words returns the items of a setting, split at commas and white space.
func (n *node) words() ([]string, error) { return n.split(isWordBreak) }

// split returns the non-empty items of a setting, which is a text or a list of texts. It splits each
// text at the characters for which isBreak is true. A label's value may be a YAML list.
func (n *node) split(isBreak func(rune) bool) (texts []string, err error) {
	if n.shape == label && isYAMLList(n.text) {
		if n, err = n.asYAML(); err != nil {
			return nil, err
		}
	}
	if n.shape == mapping {
		return nil, invalid("this takes a list of plain values", "write it as [a, b], with no space after a colon")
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

// isYAMLList reports whether text begins with a YAML list, after any blank lines and comments.
func isYAMLList(text string) bool {
	lines := contentLines(text)
	return len(lines) > 0 && (lines[0][0] == '[' || strings.HasPrefix(lines[0], "- "))
}

// contentLines returns the lines of text that are neither blank nor comments, without the white space around them.
func contentLines(text string) (lines []string) {
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			lines = append(lines, line)
		}
	}
	return lines
}

// ignoreUnsupported is the reader of another tool's setting that dormouse lacks and can do
// without. It returns a warning, or an error if a guard is nested under the setting.
func ignoreUnsupported(n *node) error {
	if err := checkNoNestedGuard(n); err != nil {
		return err
	}
	return warning(fmt.Sprintf("dormouse does not offer %q", n.key), "remove it")
}

// rejectUnsupported is the reader of another tool's setting that dormouse lacks, and
// without which a route would behave differently. It always returns an error.
func rejectUnsupported(n *node) error {
	return invalid(fmt.Sprintf("dormouse does not offer %q", n.key), "remove it")
}

// atMostOnce wraps a reader of a setting that may have several names, and stores in place where the setting was
// written. A second use is an error, unless it is unset or came from a YAML merge, in which case it is skipped.
func atMostOnce(place *string, read reader) reader {
	return func(n *node) error {
		switch {
		case *place == "":
			err := read(n)
			if !errors.Is(err, errUnset) {
				*place = n.place
			}
			return err
		case n.merged, n.unset:
			return nil
		}
		return invalid("already set at "+*place, "remove one of the two")
	}
}
