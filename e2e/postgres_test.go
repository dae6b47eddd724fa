package e2e

import (
	"net/http"
	"net/url"
	"strings"
	"syscall"
	"testing"

	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pg"
)

func TestInstallationMovesToPostgreSQLWithItsClaims(t *testing.T) {
	t.Parallel()
	link, l := testenv.NewLink(t, pg.Database(t)), newTenantServer(t, asProcess(t)+byHost)
	var said strings.Builder
	refused := func(why string, args ...string) {
		t.Helper()
		out, succeeded := l.Try(args...)
		want(t, succeeded, false)
		contains(t, out, why)
		said.WriteString(out)
	}
	refused("find the database to move", "database", "move", link.URL)
	l.Serve()
	container := l.tenant("claim", "acme").ContainerID
	want(t, l.put("acme", "note", "acme's"), ok(""))
	refused("stop it first", "database", "move", link.URL)
	want(t, l.Stop(syscall.SIGTERM), nil)
	refused("dormouse database move", "serve", "--database", link.URL)

	said.WriteString(l.Do("database", "move", link.URL))
	refused("moved already", "database", "move", link.URL)
	refused("uses PostgreSQL", "serve")
	l.Env = append(l.Env, "DORMOUSE_DATABASE="+link.URL)
	l.Serve()
	want(t, l.tenant("status", "acme").ContainerID, container)
	want(t, l.read("acme", "note"), ok("acme's"))
	refused("pg_dump", "backup")

	link.Refuse()
	for _, answer := range []testenv.Answer{l.API(http.MethodGet, "/api/v1/tenants", ""), l.read("globex", "note")} {
		want(t, answer.Status, http.StatusServiceUnavailable)
		contains(t, answer.Body, "database_unavailable")
		said.WriteString(answer.Body)
	}
	link.Mend()
	want(t, l.API(http.MethodGet, "/api/v1/tenants", "").Status, http.StatusOK)

	parsed, err := url.Parse(link.URL)
	testenv.Check(t, err)
	password, _ := parsed.User.Password()
	want(t, strings.Contains(said.String()+l.Do("status", "--json")+l.Do("check")+l.Output(), password), false)
}
