package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pools"
)

// reloaded makes a change, and waits until the server has taken it on.
func reloaded(t *testing.T, s *testenv.Server, change func()) {
	t.Helper()
	reloads := func() int { return strings.Count(s.Output(), "settings reloaded") }
	before := reloads()
	change()
	testenv.Eventually(t, "the settings are reloaded", func() bool { return reloads() > before })
}

// openKeepAlive opens a connection that stays, and returns a check that it still carries a request.
func openKeepAlive(t *testing.T, address, host string) (ask func() string) {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	testenv.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	answers := bufio.NewReader(conn)
	return func() string {
		t.Helper()
		fmt.Fprintf(conn, "GET / HTTP/1.1\r\nHost: %s\r\n\r\n", host)
		res, err := http.ReadResponse(answers, nil)
		testenv.Check(t, err)
		defer res.Body.Close()
		body, err := io.ReadAll(res.Body)
		testenv.Check(t, err)
		return string(body)
	}
}

func TestReloadDropsNoConnection(t *testing.T) {
	t.Parallel()
	s, echo, port := suite.NewServer(t, ""), echoServer(t, "echo"), testenv.FreePort(t)
	services := "services:\n" + declare(t, s, "site", "site")
	// Each round changes every route, and moves it down the file.
	settings := func(round int) string {
		target := echo[strings.LastIndexByte(echo, ':')+1:]
		return strings.Repeat("\n", round) + strings.Replace(services, "{port:", fmt.Sprintf("{max_silence: %dh, port:", round+1), 1) +
			fmt.Sprintf("routes:\n  echo: {host: 127.0.0.1, port: %s, max_silence: %dh}\n", target, round+1) +
			fmt.Sprintf("  raw: {scheme: tcp, bind: 127.0.0.1, host: 127.0.0.1, port: '%d:%s', max_silence: %dh}\n  round%[3]d: %s\n", port, target, round+1, echo)
	}
	s.SetSettings(settings(0))
	s.Serve()
	askSite, askRaw := openKeepAlive(t, s.HTTP, "site"), openKeepAlive(t, fmt.Sprint("127.0.0.1:", port), "raw")
	want(t, askSite()+askRaw(), "GET / echo  /")

	// Two uploads are under way throughout, and short requests come all the while.
	var clients sync.WaitGroup
	done := make(chan struct{})
	defer clients.Wait()
	defer close(done)
	for host, answer := range map[string]string{"site": "POST / begun, ended", "echo": "echo http /begun, ended"} {
		body, upload := io.Pipe()
		req, err := http.NewRequest(http.MethodPost, "http://"+s.HTTP, body)
		testenv.Check(t, err)
		req.Host = host
		clients.Go(func() {
			if got := testenv.Send(req); got != ok(answer) {
				t.Errorf("the upload to %s got %+v", host, got)
			}
		})
		fmt.Fprint(upload, "begun, ")
		clients.Go(func() {
			defer upload.Close()
			for {
				select {
				case <-done:
					fmt.Fprint(upload, "ended")
					return
				case <-time.After(5 * time.Millisecond):
					if got := s.Get(host); got.Status != http.StatusOK {
						t.Errorf("%s answered %+v", host, got)
					}
				}
			}
		})
	}

	file := filepath.Join(s.Dir, "dormouse.yaml")
	first, err := os.ReadFile(file)
	testenv.Check(t, err)
	whole := func(round int) string { return strings.Replace(string(first), settings(0), settings(round), 1) }
	relink := func(round int) {
		testenv.Check(t, os.Symlink(writeFile(t, t.TempDir(), "next.yaml", whole(round)), file+"~"))
		testenv.Check(t, os.Rename(file+"~", file))
	}
	for i, save := range []func(round int){
		func(round int) { writeFile(t, "", file, whole(round)) },
		func(round int) { s.SetSettings(settings(round)) },
		relink,
		relink,
	} {
		reloaded(t, s, func() { save(i + 1) })
		want(t, s.Get(fmt.Sprint("round", i+2)), ok("echo http /"))
		want(t, s.Get(fmt.Sprint("round", i+1)).Status, http.StatusNotFound)
		want(t, askSite()+askRaw(), "GET / echo  /")
	}
}

func TestBadFileLeavesTheOldInForce(t *testing.T) {
	t.Parallel()
	good := "routes: {echo: " + echoServer(t, "echo") + "}\n"
	s := suite.NewServer(t, good).Serve()
	s.SetSettings("routes: {other: " + echoServer(t, "other") + "}\nloading_page: page.html")
	s.AwaitLog("settings not reloaded")
	contains(t, s.Do("status"), "dormouse.yaml:7: loading_page", "the last good settings stay in force")
	want(t, s.Get("echo"), ok("echo http /"))
	want(t, s.Get("other").Status, http.StatusNotFound)

	// What the file names is read again on SIGHUP.
	writeFile(t, s.Dir, "page.html", "<p>One moment")
	reloaded(t, s, func() { testenv.Check(t, syscall.Kill(s.PID(), syscall.SIGHUP)) })
	want(t, s.Get("echo").Status, http.StatusNotFound)
	s.AwaitMetric("config_faults 0")

	writeFile(t, s.Dir, "dormouse.yaml", "")
	s.AwaitLog("the file has become empty")
	want(t, s.Get("other"), ok("other http /"))

	reloaded(t, s, func() { s.SetSettings(good + "sablier: 127.0.0.1:0") })
	contains(t, s.Do("status"), "sablier: this cannot change while dormouse runs")
	want(t, s.Get("echo"), ok("echo http /"))
}

func TestReloadAddsAndRemovesServicesAndChangesDefaults(t *testing.T) {
	t.Parallel()
	s := suite.NewServer(t, "")
	l := pools.With(t, s, asProcess(t)+byHost+"pool: {min_size: 0, warm: created}")
	old, moved, next := declare(t, s, "old", "site"), declare(t, s, "old", "site"), declare(t, s, "next", "site")
	s.SetSettings("services:\n" + old)
	s.Serve()
	want(t, s.Get("site"), ok("GET / "))

	reloaded(t, s, func() { s.SetSettings("services:\n" + moved) })
	want(t, s.Get("site"), ok("GET / "))

	reloaded(t, s, func() { s.SetSettings("defaults: {idle_timeout: 100ms}\nservices:\n" + next) })
	s.AwaitState("next", "napping")
	want(t, s.Get("site"), ok("GET / "))
	s.AwaitState("next", "napping")
	testenv.Eventually(t, "the removed service's process has ended", func() bool {
		_, err := os.Stat(s.Data("processes", "old.json"))
		return err != nil
	})
	testenv.Eventually(t, "the workloads are read again", func() bool { return strings.Count(s.Output(), "workloads loaded") == 2 })
	l.Claim("acme")
	s.AwaitState("acme@notes", "napping")
}
