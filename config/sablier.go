package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

const sablierPrefix = "sablier."

// DefaultSession is how long a call to Sablier's API keeps a service awake if the call names no duration.
const DefaultSession = 5 * time.Minute

// Sablier holds the settings of a service that Sablier's API may wake.
type Sablier struct {
	// Enabled is set if the service has opted in to being woken through Sablier's API.
	Enabled bool
	// Groups names the Sablier groups that the service wakes with. GivesWayTo names the
	// groups for whose wake it is put to sleep, which Sablier calls anti-affinity.
	Groups, GivesWayTo []string
	// ReadyAfter is an extra delay between the service becoming healthy and being reported as ready.
	ReadyAfter time.Duration
	// ReadyOnStart reports the service as ready once it has started, without waiting for its health or for ReadyAfter.
	ReadyOnStart bool
}

// sablierFields returns the readers of the settings that Sablier writes as sablier.* labels.
func (s *Service) sablierFields() fields {
	return fields{
		"enable":         value(&s.Sablier.Enabled, parseBool),
		"group":          phrases(&s.Sablier.Groups, parseText),
		"anti_affinity":  phrases(&s.Sablier.GivesWayTo, parseText),
		"ready_after":    value(&s.Sablier.ReadyAfter, ParseDuration),
		"ready_on_start": value(&s.Sablier.ReadyOnStart, parseBool),
		"running_hours":  phrases(&s.Sleep.Hours.Spans, parseSpan),
		"running_days":   s.Sleep.Hours.readDays,
	}
}

// InGroup reports whether a call to Sablier's API for group wakes the service. A service that has
// opted in but names no group is in the group "default".
func (s *Sablier) InGroup(group string) bool {
	return s.Enabled && (slices.Contains(s.Groups, group) || len(s.Groups) == 0 && group == "default")
}

// Condition returns the state in which Sablier's API reports the service as ready.
func (s *Sablier) Condition() Condition {
	if s.ReadyOnStart {
		return Started
	}
	return Healthy
}

// optsIntoSablier reports whether a label is sablier.enable=true. A value that is neither empty nor a
// boolean counts too, so that its error gets reported.
func optsIntoSablier(name, text string) bool {
	key, ours := cutLabelPrefix(name, sablierPrefix)
	on, err := parseBool(strings.TrimSpace(text))
	return ours && key == "enable" && (on || err != nil && strings.TrimSpace(text) != "")
}

// readSablierLabels reads the sablier.* labels into s. It returns their faults
// separately, since they are no reason to disable a route.
func readSablierLabels(s *Service, labels map[string]string) Faults {
	var d decoder
	f := s.sablierFields()
	for _, name := range slices.Sorted(maps.Keys(labels)) {
		key, ours := cutLabelPrefix(name, sablierPrefix)
		switch kind, _, _ := strings.Cut(key, "."); {
		case !ours || strings.TrimSpace(labels[name]) == "":
		case kind == "idle" || kind == "active":
			d.report("label "+name, warning(fmt.Sprintf("dormouse does not offer %q", sablierPrefix+kind+".*"), "remove it; proxy.stop_method=pause wakes as fast"))
		default:
			d.read(labelNode(name, []string{key}, labels[name]), d.section(f))
		}
	}
	return d.faults.setServiceAndEffect(s.Name, "ignored")
}
