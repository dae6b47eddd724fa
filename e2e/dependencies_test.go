package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"dormouse/internal/testenv"
)

// The labels are those that Compose 2 writes for depends_on.
func TestStackWaitsForItsDatabaseAndItsMigration(t *testing.T) {
	h := newHost(t, "")
	dir, project, image := t.TempDir(), testenv.Unique("stack"), suite.AppImage(t)
	image.Name, image.Copy["/bin/sh"] = "checked", "/bin/sh"
	service := func(name, labels string, args ...string) string {
		return h.create(name, "com.docker.compose.project="+project+" com.docker.compose.service="+name+" "+labels, append([]string{"--volume", dir + ":/gate"}, args...)...)
	}
	const needs = "com.docker.compose.depends_on="
	db := service("db", "", "--health-cmd", "echo >>/gate/checks; test -e /gate/well", "--health-interval", "1h", suite.Image(t, image))
	migration := service("migrate", needs+"db:service_healthy:false", "--entrypoint", "/bin/sh", suite.Image(t, image), "-c", "echo >>/gate/runs; test -e /gate/mended || exit 5")
	app := service("app", "proxy.aliases=shop "+needs+"db:service_healthy:false,migrate:service_completed_successfully:false", appImage(t))
	count := func(file string) int {
		text, _ := os.ReadFile(filepath.Join(dir, file)) // none is none
		return strings.Count(string(text), "\n")
	}
	h.Serve().AwaitState(app, "napping")

	answer := make(chan testenv.Answer, 1)
	go func() { answer <- h.Get("shop") }()
	testenv.Eventually(t, "the database has failed some checks", func() bool { return count("checks") > 2 })
	want(t, h.docker.State(t, db)+" "+h.docker.State(t, migration)+" "+h.docker.State(t, app), "running created created")

	writeFile(t, dir, "well", "")
	want(t, (<-answer).Status, http.StatusBadGateway)
	contains(t, h.Do("status", app), migration, "code 5")
	want(t, h.docker.State(t, app), "created")
	want(t, count("runs"), 1)

	writeFile(t, dir, "mended", "")
	h.Do("wake", app)
	h.serves("shop")
	want(t, count("runs"), 2)
}
