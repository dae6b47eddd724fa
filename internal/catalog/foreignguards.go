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
// labels. Dormouse does not apply them, and the operator may not notice that a guard is gone.

var (
	traefikRouter     = regexp.MustCompile(`^traefik\.(http|tcp)\.routers\.[^.]+\.(middlewares|rule)(\[\d+\])?$`)
	traefikMiddleware = regexp.MustCompile(`^traefik\.(http|tcp)\.middlewares\.([^.]+)\.(plugin\.[^.]+|[^.]+)`)
	// guardLabel matches the guards of Traefik 1 and of caddy-docker-proxy.
	guardLabel = regexp.MustCompile(`^traefik\.([^.]+\.)?frontend\.(auth|whitelist)|^caddy(_\d+)?\.(.+\.)?(\d+_)?(basic_?auth|forward_auth|authorize|remote_ip|client_ip)(_\d+)?(\.|$)`)
)

// foreignGuardFaults returns a warning for each guard in Traefik's or Caddy's labels, on a service for
// which hasUnrestrictedRoute is true. entries are all containers, since any of them may define a middleware.
func (p *plan) foreignGuardFaults(entries []*entry) (faults config.Faults) {
	var defined traefikMiddlewares
	for _, s := range p.services {
		if !s.hasUnrestrictedRoute() {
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

// hasUnrestrictedRoute reports whether the service has a route without a sign-in or an allow list. A route that listens only on
// loopback does not count, and nor does an open path under a restricted host, which is taken as deliberate.
func (s *plannedService) hasUnrestrictedRoute() bool {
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

// traefikMiddlewares are the Traefik middlewares that labels define, by protocol and name, such as "http.auth".
type traefikMiddlewares map[string]traefikDefinition

type traefikDefinition struct {
	// mayGuard is set unless the middleware is of a kind that is known not to restrict access.
	mayGuard bool
	// chained are the members of a chain middleware.
	chained []string
}

// readTraefikMiddlewares collects the definitions of Traefik middlewares from the labels of all containers.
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

// guardsIn returns the text of a warning for each guard that one of another proxy's labels asks for. name is in lower case.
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

// mayGuard reports whether the referenced middleware may restrict access. It is false only if labels
// show that the middleware, and each that it chains, does not. A middleware from one of Traefik's files
// could be anything. seen collects the names visited, so that a cycle of chains ends.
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

// splitList splits a list at commas and white space.
func splitList(list string) []string {
	return strings.FieldsFunc(list, func(r rune) bool { return r == ',' || r == ' ' || r == '\n' || r == '\t' })
}
