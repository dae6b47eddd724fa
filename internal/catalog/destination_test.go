package catalog

import (
	"slices"
	"strings"
	"testing"

	"dormouse/config"
	"dormouse/provider"
	"dormouse/proxy"
)

func TestRoutesToOneAppAreGrouped(t *testing.T) {
	src := &source{Engine: docker(nil), settings: defaults()}
	running := publishing(8000, container("shop", "proxy.aliases=shop,api,outside", guardedShop, "proxy.api.port=81", "proxy.outside.host=192.0.2.9"))
	running.Networks[0].Host = "192.0.2.1"
	containers := []provider.Container{running, container("wiki", "proxy.aliases=wiki,api,broken", "proxy.broken.middlewares.basic_auth.users=x"), composed("p", "web", "proxy.aliases=p"), composed("q", "web", "proxy.aliases=q")}
	var entries []*entry
	for _, c := range containers {
		entries = append(entries, newEntry(src, c))
	}
	static := func(alias, host string, port uint16) *config.Route {
		return &config.Route{Alias: alias, Scheme: config.HTTP, Host: host, Port: port}
	}
	p := makePlan(entries, []*config.Route{
		static("by-name", "shop", 82), static("by-ip", "192.0.2.1", 80), static("published", "::1", 8000), static("same-outside", "192.0.2.9", 80),
		static("local", "localhost", 80), static("loopback", "127.0.0.1", 80), static("in-doubt", "web", 80),
	}, true)

	members := map[*proxy.App][]string{}
	for route, app := range p.apps {
		members[app] = append(members[app], route.Alias)
	}
	var groups []string
	for app, aliases := range members {
		slices.Sort(aliases)
		for _, route := range app.Disabled {
			aliases = append(aliases, "("+route.Alias+")")
		}
		groups = append(groups, strings.Join(aliases, " "))
	}
	slices.Sort(groups)
	same(t, groups, []string{"api by-ip by-name outside published same-outside shop", "in-doubt", "local loopback", "p", "q", "wiki (api) (broken)"})
	// Its address is known only while it runs.
	same(t, []bool{p.dependsOnState[entries[0]], p.dependsOnState[entries[1]]}, []bool{true, false})
}
