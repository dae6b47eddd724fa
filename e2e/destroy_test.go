package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"dormouse/internal/testenv"
)

func TestSleepDoesNotDeleteAContainerThatWasStartedWithRm(t *testing.T) {
	h := newHost(t, "")
	name := h.create("app", "proxy.aliases=app proxy.idle_timeout=200ms proxy.stop_method=kill", "--rm", "--volume", "/state", appImage(t))
	h.Serve()
	want(t, h.Request(http.MethodPut, "app", "/files/note", "kept"), ok(""))
	h.AwaitState(name, "napping")
	want(t, h.docker.State(t, name), "paused")
	want(t, h.Request(http.MethodGet, "app", "/files/note", ""), ok("kept"))
	contains(t, h.Do("check"), "--rm", "paused in place of stopped", "pause after")
}

func TestContainerGetsItsOwnTimeToStopAndAKillIsLogged(t *testing.T) {
	h := newHost(t, "defaults: {stop_timeout: 0s, stop_signal: KILL}")
	own := []string{"--stop-timeout", "300", "--stop-signal", "SIGTERM", appImage(t), "-linger"}
	patient := h.create("app", "proxy.aliases=patient", append(own, "1500ms")...)
	overruled := h.create("app", "proxy.aliases=overruled proxy.stop_timeout=100ms", append(own, "1h")...)
	h.Serve()

	h.serves("patient")
	h.Do("sleep", patient)
	want(t, h.docker.Inspect(t, patient, "{{.State.ExitCode}}"), "0")
	want(t, strings.Contains(h.Output(), "killed"), false)

	h.serves("overruled")
	h.Do("sleep", overruled)
	h.AwaitLog("service=" + overruled + " detail=killed")
}

func TestProcessWithoutExecFinishesItsSave(t *testing.T) {
	t.Parallel()
	s := suite.NewServer(t, "")
	writeFile(t, s.Dir, "run", `trap 'sleep 0.3; touch saved; exit' TERM; "$1" & wait`)
	endWithTest(t, s, "site")
	s.SetSettings(fmt.Sprintf("services: {site: {command: 'sh run %s; echo ended', routes: {site: {port: %d}}}}", suite.App(t), testenv.FreePort(t)))
	s.Serve()
	want(t, s.Get("site"), ok("GET / "))
	s.Do("sleep", "site")
	want(t, exists(filepath.Join(s.Dir, "saved")), true)
}

func TestStoppedProcessesWakeOnAFullDisk(t *testing.T) {
	onEachVolume(t, func(t *testing.T, volume string) {
		t.Helper()
		l := onVolume(t, volume, asProcess(t)+byHost+noWarm)
		l.SetSettings("services:\n" + declare(t, l.Server.Server, "site", "site"))
		l.Serve()
		l.Claim("acme")
		want(t, l.put("acme", "note", "kept"), ok(""))
		l.Do("sleep", "acme@notes")
		testenv.Check(t, fill(volume))

		site, note := l.Get("site"), l.read("acme", "note")
		if _, err := os.Stat(l.Data("processes", "site.json")); err != nil && strings.HasSuffix(t.Name(), "btrfs") {
			l.AwaitLog("the disk of the data directory is full, so the process cannot be recorded") // btrfs needs room even to overwrite
		} else {
			want(t, site, ok("GET / "))
		}
		if note != ok("kept") && strings.HasSuffix(t.Name(), "tmpfs") {
			t.Errorf("the tenant answers %+v", note)
		}
		want(t, strings.Contains(l.Output(), "exited with code"), false)
		unfill(t, volume)
	})
}

func TestSablierWaitsForDockersVerdictWhereTraefikDoes(t *testing.T) {
	address := loopback(t)
	h := newHost(t, "sablier: "+address)
	image := suite.AppImage(t)
	image.Name, image.Changes = "checked", append(image.Changes, `HEALTHCHECK --interval=1500ms CMD ["/app", "check"]`)
	name := h.create("app", "sablier.enable=true traefik.enable=true proxy.exclude=true proxy.stop_method=pause", suite.Image(t, image))
	h.Serve()
	for range 2 { // after a start, and after a pause, which Docker counts as unhealthy
		want(t, call(t, http.MethodGet, "http://"+address+"/api/strategies/blocking?names="+name, "").Status, http.StatusOK)
		want(t, h.docker.Inspect(t, name, "{{.State.Health.Status}}"), "healthy")
		h.Do("sleep", name)
	}
}
