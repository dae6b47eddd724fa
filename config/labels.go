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

// labelled reports whether a container's labels are addressed to dormouse, and whether any is about routes.
func labelled(labels map[string]string) (ours, routed bool) {
	for name, text := range labels {
		_, isProxy := cutLabelPrefix(name)
		routed = routed || isProxy
		ours = ours || isProxy || optsIntoSablier(name, text)
	}
	return ours, routed
}

func cutLabelPrefix(name string) (string, bool) {
	return strings.CutPrefix(strings.ToLower(strings.TrimSpace(name)), labelPrefix)
}

// FromLabels reads the service of the container called name. A fault in a
// route's label disables that route, and one in a label for the whole container
// disables them all.
func FromLabels(name string, labels map[string]string, exposed []Port, defaults Sleep) (Service, Faults) {
	const unset = -1
	l := labelReader{service: Unlabelled(name, labels, defaults), exposed: exposed}
	l.service.Sleep = defaults
	l.service.Sleep.IdleTimeout = unset
	sablierFaults := readSablierLabels(&l.service, labels)
	routeLabels := l.readContainerLabels(labels)
	if ours, routed := labelled(labels); !l.excluded && (routed || !ours) {
		l.readRouteLabels(routeLabels)
	}
	service, faults := l.result()
	faults = append(faults, sablierFaults...)

	// A default must not put to sleep what no request can wake.
	if service.Sleep.IdleTimeout == unset {
		if service.Sleep.IdleTimeout = 0; len(service.Routes) > 0 {
			service.Sleep.IdleTimeout = defaults.IdleTimeout
		}
	}
	return service, faults
}

// Unlabelled describes a container that is known only as a dependency.
func Unlabelled(name string, labels map[string]string, defaults Sleep) Service {
	s := Service{Name: name, Sleep: defaults}
	s.Sleep.IdleTimeout, s.Sleep.StopMethod, s.Sleep.StopSignal = 0, "", ""
	s.Sleep.StopAfter, s.Sleep.Hours, s.Sleep.Group = 0, Hours{}, ""
	// The label is Compose's own, so there is nobody to report a fault to.
	_ = dependencies(&s.DependsOn)(labelNode(composeDependsOn, nil, labels[composeDependsOn]))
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
	name  string // as written
	path  string // after the prefix, in lower case
	value string
	// shortcut marks one that stands for an item of a plural label.
	shortcut bool
}

func (l *labelReader) fields() fields {
	return l.service.fields().with(fields{
		"aliases":    values(&l.aliases, parseAlias),
		"exclude":    value(&l.excluded, parseBool),
		"network":    value(&l.service.Network, parseText),
		"idle_watch": values(&l.service.IdleWatch, parsePath),
	})
}

// readContainerLabels reads the labels for the whole container, and returns the others.
func (l *labelReader) readContainerLabels(labels map[string]string) []routeLabel {
	var rest []routeLabel
	f := l.fields()
	for _, name := range slices.Sorted(maps.Keys(labels)) {
		path, ok := cutLabelPrefix(name)
		text := labels[name]
		label := routeLabel{name: name, path: path, value: text}
		_, known := f.find(path)
		_, dotted := f.find(strings.ReplaceAll(path, ".", "_"))
		if !ok {
			l.report("label "+name, strayLabel(name, text))
		} else if known {
			// Compose turns an unset variable into an empty label.
			if strings.TrimSpace(text) != "" {
				l.read(labelNode(name, []string{path}, text), l.section(f))
			}
		} else if items := expandShortcut(label); items != nil {
			rest = append(rest, items...)
		} else if !dotted && (strings.Contains(path, ".") || holdsSettings(name, text)) {
			rest = append(rest, label)
		} else {
			l.report("label "+name, unknownContainerLabel(path, f))
		}
	}
	return rest
}

func holdsSettings(name, text string) bool {
	n, err := labelNode(name, nil, text).expanded()
	// Broken YAML over several lines was meant as settings, and is reported as such.
	return err == nil && n.shape == mapping || err != nil && strings.Contains(text, "\n")
}

func unknownContainerLabel(key string, known fields) error {
	problem := fmt.Sprintf("there is no setting %q for a whole container", key)
	ofRoutes := new(routeDraft).fields()
	name, ok := spelling.Nearest(key, slices.Concat(known.names(), ofRoutes.names(), slices.Collect(maps.Keys(shortcuts()))))
	if !ok {
		return wrong(problem, "remove it, or write a route's setting as proxy.<alias>.<setting>")
	}
	if ofRoutes[name] != nil {
		name = "#1." + name
	}
	return wrong(problem, fmt.Sprintf("did you mean %q?", labelPrefix+name))
}

func (l *labelReader) result() (Service, Faults) {
	broken := l.faults.HasErrors()
	faults := l.faults.of(l.service.Name, "its routes are disabled")
	for _, r := range l.routes {
		r.finish(l.exposed)
	}
	for _, r := range l.routes {
		l.closeWayRound(r)
		faults = append(faults, r.faults.of(l.service.Name, "route "+r.Alias+" is disabled")...)
		if !broken && !r.faults.HasErrors() {
			l.service.Routes = append(l.service.Routes, r.Route)
		} else {
			l.service.Disabled = append(l.service.Disabled, r.Route)
		}
	}
	l.service.Unroutable = broken || len(l.routes) > 0 && len(l.service.Routes) == 0
	return l.service, faults
}

// closeWayRound disables a route that would get the requests of a guarded one that is disabled.
func (l *labelReader) closeWayRound(r *routeDraft) {
	for _, below := range l.routes {
		if r.standsInFor(&below.Route) && below.restricted && below.faults.HasErrors() && !r.faults.HasErrors() {
			r.report(below.Place, wrong("route "+r.Alias+" would serve "+below.Alias+" without its guard", "correct that route"))
		}
	}
}

// standsInFor reports whether r may get the requests of another route when that is disabled.
func (r *Route) standsInFor(other *Route) bool {
	host, path := r.Match()
	otherHost, otherPath := other.Match()
	firstLabel, _, _ := strings.Cut(otherHost, ".")
	return r.Scheme.IsHTTP() && (host == otherHost || host == firstLabel) &&
		strings.HasPrefix(strings.ToLower(otherPath)+"/", strings.ToLower(path)+"/")
}

// of attributes faults to a service, and says what its errors cost.
func (fs Faults) of(service, effect string) Faults {
	for i := range fs {
		fs[i].Service = service
		if fs[i].Severity == Error {
			fs[i].Effect = effect
		}
	}
	return fs
}
