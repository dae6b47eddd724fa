package e2e

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"dormouse/internal/testenv"
)

// snippets returns the blocks of one language in a page of the manual.
func snippets(t *testing.T, page, language string) (blocks []string) {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("..", "docs", page))
	testenv.Check(t, err)
	for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllSubmatch(text, -1) {
		blocks = append(blocks, string(match[1]))
	}
	return blocks
}

func loopback(t *testing.T) string {
	t.Helper()
	return fmt.Sprint("127.0.0.1:", testenv.FreePort(t))
}

func call(t *testing.T, method, url, body string) testenv.Answer {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body))
	testenv.Check(t, err)
	return testenv.Send(req)
}

// front is another proxy, with a site for each of the manual's two snippets.
type front struct{ holding, waiting string }

func startFront(t *testing.T, program string, ours *strings.Replacer) front {
	t.Helper()
	f, dir := front{loopback(t), loopback(t)}, t.TempDir()
	var cmd *exec.Cmd
	if path := testenv.Program(t, program); program == "nginx" {
		sites := snippets(t, "sablier.md", "nginx")
		cmd = exec.Command(path, "-e", "stderr", "-p", dir, "-c", writeFile(t, dir, "nginx.conf", fmt.Sprintf(
			`daemon off; master_process off; pid pid; events {}
			http {
				access_log off; client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
				server { listen %s; %s } server { listen %s; %s }
			}`, f.holding, ours.Replace(sites[0]), f.waiting, ours.Replace(sites[1]))))
	} else {
		file := "{\nadmin off\nauto_https off\n}\n"
		for i, address := range []string{f.holding, f.waiting} {
			host, port, _ := net.SplitHostPort(address)
			file += fmt.Sprintf(":%s {\nbind %s\n%s}\n", port, host, ours.Replace(snippets(t, "sablier.md", "caddyfile")[i]))
		}
		cmd = exec.Command(path, "run", "--config", writeFile(t, dir, "Caddyfile", file))
	}
	cmd.Env = []string{"HOME=" + dir}
	daemon := testenv.StartDaemon(t, cmd)
	for _, address := range []string{f.holding, f.waiting} {
		testenv.Eventually(t, program+" listens", func() bool {
			want(t, daemon.Exited(), false)
			conn, err := net.Dial("tcp", address)
			return err == nil && conn.Close() == nil
		})
	}
	return f
}

func TestSabliersAPIBehindOtherProxies(t *testing.T) {
	h := newHost(t, "")
	api, app, dir := loopback(t), loopback(t), t.TempDir()
	wiki := h.create("wiki", "sablier.enable=true", "--publish", app+":80", "--volume", dir+":/gate", appImage(t), "-gate", "/gate/open")
	other := h.create("other", "sablier.enable=true sablier.group=other", appImage(t))
	routed, stranger := h.app("routed", "sablier.group=default"), h.create("stranger", "", appImage(t))
	h.Serve("--sablier", api)
	ours := strings.NewReplacer("127.0.0.1:10000", api, "127.0.0.1:3000", app, "names=wiki", "names="+wiki)
	blocking := "http://" + api + "/api/strategies/blocking?"
	path := "/a?names=" + other // a visitor's query is for the app alone
	b := newBrowser(t)
	b.open("about:blank") // Chromium's start must not use up the patience with a closed port

	for _, program := range []string{"nginx", "caddy"} {
		t.Log("behind", program)
		f := startFront(t, program, ours)
		contains(t, call(t, http.MethodPost, "http://"+f.waiting+path, "lost").Body, "Waking up")
		b.open("http://" + strings.Replace(f.waiting, "127.0.0.1", "wiki.example.com", 1) + path)
		b.shows("Waking up")
		gate := writeFile(t, dir, "open", "")
		b.shows("GET " + path)
		b.open("about:blank")
		want(t, call(t, http.MethodPost, "http://"+f.waiting+path, "kept").Body, "POST "+path+" kept")

		h.Do("sleep", wiki)
		want(t, call(t, http.MethodPost, "http://"+f.holding+path, "held"), testenv.Answer{Status: http.StatusOK, Body: "POST " + path + " held"})
		contains(t, h.Do("status", wiki), "Woken by", "a session of Sablier's API, for ")
		h.Do("sleep", wiki)
		testenv.Check(t, os.Remove(gate))
	}

	b.open("http://" + strings.Replace(api, "127.0.0.1", "wiki.example.com", 1) +
		"/api/strategies/dynamic?group=default&display_name=Wiki&show_details=true&refresh_frequency=1h")
	b.shows("Waiting for " + wiki)
	b.fits("sablier")

	for _, name := range []string{routed, stranger} {
		want(t, call(t, http.MethodGet, blocking+"names="+name, "").Status, http.StatusNotFound)
	}
	for _, name := range []string{routed, stranger, other} {
		want(t, h.docker.State(t, name), "created")
	}
	contains(t, call(t, http.MethodGet, blocking+"group=other&session_duration=100ms", "").Body, `"status":"ready"}}`)
	h.awaitContainer(other, "exited")
}
