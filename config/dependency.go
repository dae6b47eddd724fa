package config

import (
	"slices"
	"strings"
)

// Condition is the state that a dependency has to reach before the service that needs it is started.
type Condition string

// The conditions, named as in Compose: the dependency is running, is healthy, or has exited with code 0.
const (
	Started   Condition = "service_started"
	Healthy   Condition = "service_healthy"
	Completed Condition = "service_completed_successfully"
)

// Dependency names a service that another service needs.
type Dependency struct {
	Name      string
	Condition Condition
	// Optional is set for a dependency that comes from Compose's own label. Compose also records
	// services that a profile left out, so it is no error if such a dependency is missing.
	Optional bool
	// Place is the label, or the file and line, where the dependency is written.
	Place string
}

// readDependencies reads a depends_on list into s.DependsOn.
func (s *Service) readDependencies(n *node) error {
	var byWord [][]Dependency
	parse := func(word string) ([]Dependency, error) { return parseDependencies(word, n.place) }
	if err := values(&byWord, parse)(n); err != nil {
		return err
	}
	s.DependsOn = slices.Concat(byWord...)
	return nil
}

// parseDependencies parses one word of a depends_on list: name, name:condition, name:name, or Compose's own
// name:condition:restart. The default condition is Started, and place becomes the Place of each result.
func parseDependencies(word, place string) ([]Dependency, error) {
	parseCondition := oneOf("a condition", Started, Healthy, Completed)
	var named []Dependency
	afterCondition := false
	for part := range strings.SplitSeq(word, ":") {
		condition, err := parseCondition(part)
		switch {
		case err == nil && len(named) == 0, part == "":
			return nil, notA(word, "a dependency", "write name or name:condition, with no space after the colon")
		case err == nil:
			named[len(named)-1].Condition = condition
		case afterCondition && (part == "true" || part == "false"):
			// Compose's restart flag concerns only Compose's own commands.
		default:
			named = append(named, Dependency{Name: part, Condition: Started, Place: place})
		}
		afterCondition = err == nil
	}
	return named, nil
}
