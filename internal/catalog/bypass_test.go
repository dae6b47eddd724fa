package catalog

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"dormouse/config"
	"dormouse/internal/engine"
	"dormouse/internal/testenv"
	"dormouse/provider"
)

const (
	lanOnly     = "{cidr_whitelist: {allow: 10.0.0.0/8}}"
	officeOnly  = "{cidr_whitelist: {allow: 10.1.0.0/16}}"
	guardedShop = "proxy.shop.middlewares=" + lanOnly
)

// preview plans a server file and containers.
func preview(t *testing.T, serverFile string, containers ...provider.Container) View {
	t.Helper()
	name := filepath.Join(t.TempDir(), "dormouse.yaml")
	testenv.Check(t, os.WriteFile(name, []byte("http: ':80'\n"+strings.ReplaceAll(serverFile, "GUARD", "middlewares: "+lanOnly)), 0o600))
	settings, faults := config.LoadServer(name)
	same(t, faults, nil)
	var processes []provider.Container
	for _, p := range settings.Processes {
		processes = append(processes, provider.Container{ID: p.Name, Name: p.Name})
	}
	return Preview(&settings, []*engine.Engine{engine.Process(), docker(nil)}, [][]provider.Container{processes, containers})
}

func publishing(hostPort uint16, c provider.Container) provider.Container {
	c.Published = []provider.Publication{{Port: config.Port{Number: 80}, Host: "127.0.0.1", HostPort: hostPort}}
	return c
}

func TestBypassOfAGuardIsReported(t *testing.T) {
	shop := func(aliases string, labels ...string) []provider.Container {
		return []provider.Container{container("box", append(labels, "proxy.aliases="+aliases)...)}
	}
	const guardedAdmin = "proxy.shop.example.com/admin.middlewares=" + lanOnly
	for name, tc := range map[string]struct {
		serverFile string
		containers []provider.Container
		// want is the guarded place and the open one, or empty if nothing is wrong.
		want string
	}{
		"short alias, in labels": {"", shop("shop,shop.example.com/admin", guardedAdmin), "shop.example.com/admin shop/admin"},
		"short alias, in static routes": {
			"routes: {shop: 'http://localhost:81', shop.example.com/admin: {host: 127.0.0.1, port: 81, GUARD}}", nil, "shop.example.com/admin shop/admin",
		},
		"short alias, in a process": {
			"services: {p: {command: x, routes: {shop: {port: 81}, shop.example.com/admin: {port: 81, GUARD}}}}", nil, "shop.example.com/admin shop/admin",
		},
		"whole host over a short alias": {"", shop("shop/admin,shop.example.com", "proxy.shop/admin.middlewares="+lanOnly), "shop/admin shop.example.com/admin"},
		"second alias":                  {"", shop("shop,store", guardedShop), "shop store"},
		"a path of a second alias":      {"", shop("shop,store/api", guardedShop), "shop/api store/api"},
		"only a rate limit":             {"", shop("shop,store", guardedShop, "proxy.store.middlewares.rate_limit.average=1"), "shop store"},
		"only the site's guard": {
			"", shop("shop,shop.example.com/admin", guardedShop, "proxy.shop.example.com/admin.middlewares="+officeOnly), "shop.example.com/admin shop/admin",
		},
		"stripped prefix": {"", shop("shop/old,shop.example.com/admin", guardedAdmin, "proxy.shop/old.strip_prefix=true"), "shop.example.com/admin shop/old/admin"},
		"added prefix": {
			"", shop("panel,shop.example.com/admin", guardedAdmin, "proxy.panel.middlewares.request.add_prefix=/admin/x"), "shop.example.com/admin/x panel",
		},
		"TCP":                             {"", shop("shop,raw", guardedShop, "proxy.raw.port=8000:80"), "shop raw"},
		"static route to a process":       {"routes: {store: 'http://localhost:81'}\nservices: {p: {command: x, routes: {shop: {port: 81, GUARD}}}}", nil, "shop store"},
		"static route by name":            {"routes: {store: 'http://box'}", shop("shop", guardedShop), "shop store"},
		"static route by Compose's name":  {"routes: {store: 'http://web'}", []provider.Container{composed("p", "web", "proxy.aliases=shop", guardedShop)}, "shop store"},
		"static route to a published one": {"routes: {store: 'http://localhost:8000'}", []provider.Container{publishing(8000, shop("shop", guardedShop)[0])}, "shop store"},
		"the container's default name":    {"routes: {shop: {host: box, port: 80, GUARD}}", []provider.Container{container("box", "proxy.idle_timeout=1m")}, "shop box"},

		"both hosts have the guard":   {"", shop("shop,shop/admin,shop.example.com/admin", guardedAdmin, "proxy.shop/admin.middlewares="+lanOnly), ""},
		"one guard for all":           {"", shop("shop,shop.example.com/admin", "proxy.*.middlewares="+lanOnly), ""},
		"each host has its own guard": {"", shop("shop,store", guardedShop, "proxy.store.middlewares="+officeOnly), ""},
		"one guarded path":            {"", shop("shop,shop/admin", "proxy.shop/admin.middlewares="+lanOnly), ""},
		"one open path":               {"", shop("shop,shop/health,shop.example.com/hooks", guardedShop), ""},
		"another port":                {"", shop("shop,store", guardedShop, "proxy.store.port=81"), ""},
		"another address":             {"routes: {store: 'http://192.0.2.1', shop: {host: 192.0.2.2, port: 80, GUARD}}", nil, ""},
		"another container":           {"", append(shop("shop.example.com/admin", guardedAdmin), container("other", "proxy.aliases=shop")), ""},
		"TCP on loopback":             {"", shop("shop,raw", guardedShop, "proxy.raw.port=8000:80", "proxy.raw.bind=127.0.0.1"), ""},
	} {
		t.Run(name, func(t *testing.T) {
			faults := preview(t, tc.serverFile, tc.containers...).Faults
			guarded, unguarded, reported := strings.Cut(tc.want, " ")
			if !reported {
				mentions(t, faults, "")
				return
			}
			mentions(t, faults, ": "+guarded+" is guarded, but "+unguarded+" leads to the same place")
			same(t, len(faults), 1)
			same(t, faults.HasErrors(), false)
		})
	}
}

func TestGuardOfAnotherProxyIsReported(t *testing.T) {
	const uses, defines = "traefik.http.routers.shop.middlewares=", "traefik.http.middlewares."
	traefik := container("traefik", defines+"gzip.compress=true", defines+"sso.forwardauth.address=http://auth/",
		defines+"plain.chain.middlewares=gzip,plain", defines+"secured.chain.middlewares=gzip,sso")
	for name, tc := range map[string]struct {
		labels []string
		want   string
	}{
		"from a file":         {[]string{uses + "authelia@file"}, `"authelia@file"`},
		"on the container":    {[]string{uses + "gzip, login", defines + "login.basicauth.users=a:b"}, `"login"`},
		"on another":          {[]string{uses + "sso@docker"}, `"sso@docker"`},
		"in a chain":          {[]string{uses + "secured"}, `"secured"`},
		"a file's namesake":   {[]string{uses + "gzip@file"}, `"gzip@file"`},
		"a plug-in":           {[]string{uses + "ban", defines + "ban.plugin.crowdsec.enabled=true"}, `"ban"`},
		"in capitals":         {[]string{"Traefik.HTTP.Routers.Shop.Middlewares=SSO"}, `"SSO"`},
		"TCP":                 {[]string{"traefik.tcp.routers.db.middlewares=lan"}, `"lan"`},
		"a rule":              {[]string{"traefik.http.routers.shop.rule=Host(`a`) && ClientIP(`10.0.0.0/8`)"}, "ClientIP"},
		"Traefik 1":           {[]string{"traefik.frontend.auth.basic.users=a:b"}, `"traefik.frontend.auth"`},
		"Caddy":               {[]string{"caddy_0.basic_auth=*", "caddy_0.basic_auth.alice=hash"}, `"caddy_0.basic_auth"`},
		"one path is guarded": {[]string{uses + "sso", "proxy.shop/admin.middlewares=" + lanOnly, "proxy.aliases=shop,shop/admin"}, `"sso"`},

		"harmless":             {[]string{uses + "gzip,plain@docker,wake", defines + "wake.plugin.sablier.group=a", "caddy.encode=gzip"}, ""},
		"defined but not used": {[]string{defines + "login.basicauth.users=a:b"}, ""},
		"replaced by ours":     {[]string{uses + "sso", guardedShop, "proxy.aliases=shop,shop/health"}, ""},
		"not routed":           {[]string{uses + "sso", routeless}, ""},
	} {
		t.Run(name, func(t *testing.T) {
			faults := preview(t, "", traefik, container("box", append([]string{"proxy.aliases=shop"}, tc.labels...)...)).Faults
			mentions(t, faults, tc.want)
			same(t, len(faults) > 1 || faults.HasErrors(), false)
		})
	}
}
