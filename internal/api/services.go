package api

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"dormouse/config"
	"dormouse/internal/spelling"
	"dormouse/watcher"
)

// serveOverview responds with the [Overview]. It includes the nodes only if this node has not lapsed,
// and can list them within nodesTimeout.
func (a *Admin) serveOverview(w http.ResponseWriter, r *http.Request) {
	overview := NewOverview(a.View(), a.Tenants.View().Pools)
	if a.Cluster != nil && a.Cluster.Live() {
		ctx, cancel := context.WithTimeout(r.Context(), nodesTimeout)
		defer cancel()
		members, _ := a.Cluster.Members(ctx) // the overview is useful even without the nodes
		overview.Nodes = convertAll(members, a.newNode)
	}
	writeJSON(w, http.StatusOK, overview)
}

// serviceAction returns a handler that runs action, unless it is nil, on the service that the path names,
// and then responds with the service's state. For an unknown name it suggests a similar one.
func (a *Admin) serviceAction(action func(*watcher.Service, context.Context) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		name, view := r.PathValue("name"), a.View()
		service, ok := view.Find(name)
		if !ok {
			var names []string
			for _, s := range view.Services {
				names = append(names, s.Name)
				for _, route := range s.Routes {
					names = append(names, route.Alias)
				}
			}
			hint := spelling.Suggest(name, names, `"dormouse status" lists them, and any faults`)
			if slices.ContainsFunc(view.Static, func(r *config.Route) bool { return r.Alias == name }) {
				hint = "it is a static route, which neither sleeps nor wakes"
			} else if i := slices.IndexFunc(names, func(other string) bool { return strings.HasPrefix(other, name+"@") }); i >= 0 {
				hint = fmt.Sprintf("a tenant's is named with its pool, as %q is", names[i])
			}
			writeJSON(w, http.StatusNotFound, Error{
				Message: fmt.Sprintf("%q is not the name of exactly one service; %s", name, hint),
				Code:    "service_not_found",
				Details: ErrorDetails{Service: name},
			})
			return
		}
		if action != nil {
			if err := action(service.Watched, watcher.For(r.Context(), "an operator")); err != nil {
				failure := Explain(err)
				failure.Body.Details.Service = service.Name
				failure.write(w)
				return
			}
		}
		writeJSON(w, http.StatusOK, newService(service))
	}
}

// measureAndSleep measures a service's memory, so that the amount freed can be
// reported, and then puts the service to sleep.
func measureAndSleep(s *watcher.Service, ctx context.Context) error { //nolint:revive // it must have the signature of a method expression
	s.Weigh(ctx)
	return s.Sleep(ctx)
}
