package config

import (
	"strings"
)

// Condition is how far a dependency has to get before its user starts.
type Condition string

// Compose's conditions.
const (
	Started   Condition = "service_started"
	Healthy   Condition = "service_healthy"
	Completed Condition = "service_completed_successfully"
)

// Dependency names a service that another one needs.
type Dependency struct {
	Name      string
	Condition Condition
	// Optional marks one that Compose recorded. Compose also records those
	// that a profile left out, so a missing one is no error.
	Optional bool
	// Place is where the dependency is written.
	Place string
}

func dependencies(into *[]Dependency) reader {
	return func(n *node) error {
		words, err := n.words()
		if err != nil {
			return err
		}
		var all []Dependency
		for _, word := range words {
			named, err := parseDependencies(word, n.place)
			if err != nil {
				return err
			}
			all = append(all, named...)
		}
		*into = all
		return nil
	}
}

// parseDependencies reads name:condition, name:name, and Compose's own
// name:condition:restart.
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
