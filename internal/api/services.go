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

func (a *Admin) listServices(w http.ResponseWriter, r *http.Request) {
	overview := NewOverview(a.View(), a.Tenants.View().Pools)
	if a.Cluster != nil && a.Cluster.Live() {
		ctx, cancel := context.WithTimeout(r.Context(), nodesPatience)
		defer cancel()
		overview.Nodes, _ = a.nodes(ctx) // the rest is worth having without them
	}
	reply(w, http.StatusOK, overview)
}

// driveService answers with the named service, once action, if any, is done.
func (a *Admin) driveService(action func(*watcher.Service, context.Context) error) http.HandlerFunc {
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
			reply(w, http.StatusNotFound, Error{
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
				failure.send(w)
				return
			}
		}
		reply(w, http.StatusOK, newService(service))
	}
}

func weighAndSleep(s *watcher.Service, ctx context.Context) error { //nolint:revive // the shape of a method
	s.Weigh(ctx)
	return s.Sleep(ctx)
}
