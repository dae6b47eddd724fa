package catalog

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"dormouse/config"
)

// A container that is moved here from another proxy may still have that proxy's
// labels. We do not apply them, and its owner may not notice that a guard is gone.

var (
	traefikRouter     = regexp.MustCompile(`^traefik\.(http|tcp)\.routers\.[^.]+\.(middlewares|rule)(\[\d+\])?$`)
	traefikMiddleware = regexp.MustCompile(`^traefik\.(http|tcp)\.middlewares\.([^.]+)\.(plugin\.[^.]+|[^.]+)`)
	// guardLabel matches the guards of Traefik 1 and of caddy-docker-proxy.
	guardLabel = regexp.MustCompile(`^traefik\.([^.]+\.)?frontend\.(auth|whitelist)|^caddy(_\d+)?\.(.+\.)?(\d+_)?(basic_?auth|forward_auth|authorize|remote_ip|client_ip)(_\d+)?(\.|$)`)
)

// foreignGuardFaults warns of guards in other proxies' labels, on containers that we serve without one.
func (p *plan) foreignGuardFaults(entries []*entry) (faults config.Faults) {
	var defined traefikMiddlewares
	for _, s := range p.services {
		if !s.hasOpenHost() {
			continue
		}
		for _, label := range slices.Sorted(maps.Keys(s.container.Labels)) {
			name, value := strings.ToLower(label), s.container.Labels[label]
			if !strings.HasPrefix(name, "traefik.") && !strings.HasPrefix(name, "caddy") {
				continue
			}
			if defined == nil {
				defined = readTraefikMiddlewares(entries)
			}
			for _, problem := range defined.guardsIn(name, value) {
				faults = append(faults, config.Fault{
					Severity: config.Warning, Service: s.container.Name, Place: "label " + label, Problem: problem,
					Fix:    "give the container's routes a guard under proxy.*.middlewares, or remove this label if they should be open",
					Effect: "served without it",
				})
			}
		}
	}
	return mergeWarnings(faults)
}

// hasOpenHost reports whether anybody can use a route of the service. An open path of a host that has a guard is meant.
func (s *planned) hasOpenHost() bool {
	guardedHosts := map[string]bool{}
	for _, r := range s.routes {
		if protectionOf(r) == restricted {
			guardedHosts[r.Alias] = true
		}
	}
	return slices.ContainsFunc(s.routes, func(r *config.Route) bool {
		host, _ := r.Match()
		return protectionOf(r) != restricted && !guardedHosts[host] && !r.Bind.IsLoopback()
	})
}

// traefikMiddlewares are those that labels define, by protocol and name, such as "http.auth".
type traefikMiddlewares map[string]traefikDefinition

type traefikDefinition struct {
	mayGuard bool
	// chained are the middlewares that it stands for.
	chained []string
}

func readTraefikMiddlewares(entries []*entry) traefikMiddlewares {
	defined := traefikMiddlewares{}
	for _, e := range entries {
		for label, value := range e.container.Labels {
			match := traefikMiddleware.FindStringSubmatch(strings.ToLower(label))
			if match == nil {
				continue
			}
			key := match[1] + "." + match[2]
			definition := defined[key]
			switch match[3] {
			case "chain":
				definition.chained = append(definition.chained, splitList(value)...)
			case "addprefix", "buffering", "circuitbreaker", "compress", "contenttype", "errors", "grpcweb", "headers", "inflightconn", "inflightreq",
				"plugin.sablier", "ratelimit", "redirectregex", "redirectscheme", "replacepath", "replacepathregex", "retry", "stripprefix", "stripprefixregex":
			default:
				definition.mayGuard = true
			}
			defined[key] = definition
		}
	}
	return defined
}

// guardsIn describes the guards that a label asks for. name is in lower case.
func (m traefikMiddlewares) guardsIn(name, value string) (problems []string) {
	router := traefikRouter.FindStringSubmatch(name)
	switch {
	case router == nil:
		if guard := guardLabel.FindString(name); guard != "" {
			problems = append(problems, fmt.Sprintf("dormouse does not apply %q, which restricts access in another proxy", strings.TrimSuffix(guard, ".")))
		}
	case router[2] == "rule":
		if strings.Contains(value, "ClientIP(") {
			problems = append(problems, "dormouse does not apply the ClientIP of Traefik's rule, which restricts access")
		}
	default:
		for _, middleware := range splitList(value) {
			if m.mayGuard(router[1], middleware, map[string]bool{}) {
				problems = append(problems, fmt.Sprintf("dormouse does not apply Traefik's middleware %q, which may restrict access", middleware))
			}
		}
	}
	return problems
}

// mayGuard is false only for a middleware that labels show to be harmless. One from a file could be anything.
func (m traefikMiddlewares) mayGuard(protocol, reference string, seen map[string]bool) bool {
	name, provider, _ := strings.Cut(strings.ToLower(reference), "@")
	definition, known := m[protocol+"."+name]
	if !known || definition.mayGuard || provider != "" && provider != "docker" && provider != "swarm" {
		return true
	}
	if seen[name] {
		return false
	}
	seen[name] = true
	return slices.ContainsFunc(definition.chained, func(next string) bool { return m.mayGuard(protocol, next, seen) })
}

func splitList(list string) []string {
	return strings.FieldsFunc(list, func(r rune) bool { return r == ',' || r == ' ' || r == '\n' || r == '\t' })
}
