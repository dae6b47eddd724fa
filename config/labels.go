package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"dormouse/internal/spelling"
)

const (
	labelPrefix      = "proxy."
	composeDependsOn = "com.docker.compose.depends_on"
)

// classifyLabels reports whether any of a container's labels begins with "proxy." (routed), and
// whether any does so or opts into Sablier's API (ours).
func classifyLabels(labels map[string]string) (ours, routed bool) {
	for name, text := range labels {
		_, isProxy := cutLabelPrefix(name, labelPrefix)
		routed = routed || isProxy
		ours = ours || isProxy || optsIntoSablier(name, text)
	}
	return ours, routed
}

// cutLabelPrefix returns a label's name in lower case and without prefix, and reports whether it had that prefix.
func cutLabelPrefix(name, prefix string) (string, bool) {
	return strings.CutPrefix(strings.ToLower(strings.TrimSpace(name)), prefix)
}

// FromLabels returns the service that the labels of the container called name describe. exposed lists the container's
// ports, from which a route's port is guessed if no label sets it. An error in a route's label disables that route,
// and an error in a label for the whole container disables all of its routes. A container that is excluded, or that
// has only Sablier's labels, gets no routes. The default idle timeout applies only if a route is enabled.
func FromLabels(name string, labels map[string]string, exposed []Port, defaults Sleep) (Service, Faults) {
	const unset = -1
	l := labelReader{service: Unlabelled(name, labels, defaults), exposed: exposed}
	l.service.Sleep = defaults
	l.service.Sleep.IdleTimeout = unset
	sablierFaults := readSablierLabels(&l.service, labels)
	routeLabels := l.readContainerLabels(labels)
	if ours, routed := classifyLabels(labels); !l.excluded && (routed || !ours) {
		l.readRouteLabels(routeLabels)
	}
	service, faults := l.finish()
	faults = append(faults, sablierFaults...)

	// The default idle timeout applies only to a service with a route, since no request could wake any other.
	if service.Sleep.IdleTimeout == unset {
		service.Sleep.IdleTimeout = 0
		if len(service.Routes) > 0 {
			service.Sleep.IdleTimeout = defaults.IdleTimeout
		}
	}
	return service, faults
}

// Unlabelled returns the service of a container that has no labels for dormouse,
// and is known only as a dependency. It does not sleep by itself, and its own
// dependencies are those that Compose recorded in labels.
func Unlabelled(name string, labels map[string]string, defaults Sleep) Service {
	s := Service{Name: name, Sleep: defaults}
	s.Sleep.Disable()
	s.Sleep.StopMethod, s.Sleep.StopSignal, s.Sleep.StopAfter = "", "", 0
	s.Sleep.Hours = Hours{}
	// Compose writes this label, so the operator could not fix an error in it.
	_ = s.readDependencies(labelNode(composeDependsOn, nil, labels[composeDependsOn]))
	for i := range s.DependsOn {
		s.DependsOn[i].Optional = true
	}
	return s
}

// labelReader reads the labels of one container.
type labelReader struct {
	decoder
	service  Service
	exposed  []Port
	aliases  []string // as proxy.aliases lists them
	excluded bool
	routes   []*routeDraft
}

// routeLabel is a label of the form proxy.<alias>.<field>.
type routeLabel struct {
	name  string // the label's name as it is written
	path  string // the name without its prefix, in lower case
	value string
	// shortcut is set if this label was derived from one item of a plural label, such as proxy.ports.
	shortcut bool
}

// fields returns the readers of the labels that apply to the whole container.
func (l *labelReader) fields() fields {
	return l.serviceFields(&l.service).with(fields{
		"aliases":    values(&l.aliases, parseAlias),
		"exclude":    value(&l.excluded, parseBool),
		"network":    value(&l.service.Network, parseText),
		"idle_watch": values(&l.service.IdleWatch, parsePath),
	})
}

// readContainerLabels reads the labels that apply to the whole container, and returns the labels of its routes, with
// plural labels such as proxy.ports expanded. It reports unknown labels, and those whose prefix seems misspelt.
func (l *labelReader) readContainerLabels(labels map[string]string) []routeLabel {
	var rest []routeLabel
	f := l.fields()
	for _, name := range slices.Sorted(maps.Keys(labels)) {
		path, ok := cutLabelPrefix(name, labelPrefix)
		text := labels[name]
		label := routeLabel{name: name, path: path, value: text}
		_, known := f.find(path)
		_, dotted := f.find(strings.ReplaceAll(path, ".", "_"))
		if !ok {
			l.report("label "+name, checkUnprefixedLabel(name, text))
		} else if known {
			// Compose turns an unset variable into an empty label.
			if strings.TrimSpace(text) != "" {
				l.read(labelNode(name, []string{path}, text), l.section(f))
			}
		} else if items := expandShortcut(label); items != nil {
			rest = append(rest, items...)
		} else if !dotted && (strings.Contains(path, ".") || containsSettings(name, text)) {
			rest = append(rest, label)
		} else {
			l.report("label "+name, unknownContainerLabel(path, f))
		}
	}
	return rest
}

// containsSettings reports whether a label's value is a YAML mapping of settings, or seems meant as one.
func containsSettings(name, text string) bool {
	n, err := labelNode(name, nil, text).asYAML()
	// Broken YAML over several lines was meant as settings, and is reported as such.
	return err == nil && n.shape == mapping || err != nil && strings.Contains(text, "\n")
}

// unknownContainerLabel returns the error for the label proxy.<key>, and suggests the nearest setting.
func unknownContainerLabel(key string, known fields) error {
	problem := fmt.Sprintf("there is no setting %q for a whole container", key)
	ofRoutes := new(routeDraft).fields()
	name, ok := spelling.Nearest(key, slices.Concat(known.names(), ofRoutes.names(), slices.Collect(maps.Keys(shortcuts()))))
	if !ok {
		return invalid(problem, "remove it, or write a route's setting as proxy.<alias>.<setting>")
	}
	if ofRoutes[name] != nil {
		name = "#1." + name
	}
	return invalid(problem, fmt.Sprintf("did you mean %q?", labelPrefix+name))
}

// finish completes and checks the routes, sorts them into enabled and disabled,
// and returns the service with all its faults.
func (l *labelReader) finish() (Service, Faults) {
	broken := l.faults.HasErrors()
	faults := l.faults.setServiceAndEffect(l.service.Name, "its routes are disabled")
	for _, r := range l.routes {
		r.finish(l.exposed)
	}
	for _, r := range l.routes {
		l.disableIfBypassesGuard(r)
		faults = append(faults, r.faults.setServiceAndEffect(l.service.Name, "route "+r.Alias+" is disabled")...)
		if !broken && !r.faults.HasErrors() {
			l.service.Routes = append(l.service.Routes, r.Route)
		} else {
			l.service.Disabled = append(l.service.Disabled, r.Route)
		}
	}
	l.service.Unroutable = broken || len(l.routes) > 0 && len(l.service.Routes) == 0
	return l.service, faults
}

// disableIfBypassesGuard reports an error on r if it would receive the requests of a guarded route that is disabled.
func (l *labelReader) disableIfBypassesGuard(r *routeDraft) {
	for _, below := range l.routes {
		if r.isFallbackFor(&below.Route) && below.restricted && below.faults.HasErrors() && !r.faults.HasErrors() {
			r.report(below.Place, invalid("route "+r.Alias+" would serve "+below.Alias+" without its guard", "correct that route"))
		}
	}
}

// isFallbackFor reports whether r may match the requests for other while other is disabled: r is an
// HTTP route for other's host or its short alias, with the same path or one above it.
func (r *Route) isFallbackFor(other *Route) bool {
	host, path := r.Match()
	otherHost, otherPath := other.Match()
	firstLabel, _, _ := strings.Cut(otherHost, ".")
	return r.Scheme.IsHTTP() && (host == otherHost || host == firstLabel) &&
		strings.HasPrefix(strings.ToLower(otherPath)+"/", strings.ToLower(path)+"/")
}
