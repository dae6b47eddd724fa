package e2e

import (
	"archive/tar"
	"bytes"
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"dormouse/internal/testenv"
)

func TestHostileNamesStayTextInLogsEventsAndTerminals(t *testing.T) {
	t.Parallel()
	// It would clear the screen, in two ways, turn the line round, and begin a line of its own.
	const hostile = "mark\x1b[2J\u009b2J\u202e\r\nforged"
	staysText := func(what, output string) {
		t.Helper()
		if !strings.Contains(output, "mark") || strings.ContainsAny(output, "\x1b\u009b\u202e\r") || strings.Contains(output, "\nforged") {
			t.Errorf("%s has the name as more than text, or not at all: %q", what, output)
		}
	}
	l := newTenantServer(t, asProcess(t)+byHost+"pool: {min_size: 0}")
	workloads := filepath.Dir(l.WorkloadFile())
	writeFile(t, workloads, hostile+".yaml", fmt.Sprintf("image: x\n%q: 1", hostile))
	l.SetSettings(fmt.Sprintf("services: {lost: {command: [%q]}}", "/"+hostile))
	l.Serve()
	events := testenv.StartDaemon(t, l.Command("events"))

	writeFile(t, l.Claim("acme"), hostile, "")
	staysText("a listing", l.Do("tenant", "ls", "acme"))

	l.Do("sleep", "acme@notes")
	want(t, l.Request(http.MethodGet, "acme.notes.example.com", "/"+url.PathEscape(hostile), "").Status, http.StatusOK)
	contains(t, l.Do("status", "acme@notes"), "Woken by")
	staysText("a service's status", l.Do("status", "acme@notes"))

	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	testenv.Check(t, w.WriteHeader(&tar.Header{Name: "a", Typeflag: tar.TypeLink, Linkname: "no " + hostile}))
	testenv.Check(t, w.Close())
	out, _ := l.Try("tenant", "import", "acme", writeFile(t, t.TempDir(), "a.tar", archive.String()))
	staysText("an error", out)

	testenv.Eventually(t, "an event tells of the program", func() bool {
		l.Try("wake", "lost")
		return strings.Contains(events.Output(), "forged")
	})
	staysText("the events", events.Output())
	staysText("the status", l.Do("status"))
	out, _ = l.Try("check")
	staysText("a check", out)
	staysText("the log", l.Output())
}
