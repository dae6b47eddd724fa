package proxy

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
)

var (
	targetCount = flag.Int("targets", 400, "how many request targets each real server is sent under each set of routes")
	targetSeed  = flag.Uint64("target-seed", 1, "the seed that those are made from")
)

// Each of these servers responds with the path that it would serve, as its own parser has read it.
const (
	nginxReader = `daemon off; master_process off; pid nginx.pid; error_log stderr crit; events {}
http {
  access_log off; keepalive_timeout 0;
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
  server { listen unix:inner.sock; location / { return 200 $uri; } }
  server { listen 127.0.0.1:%d; location / { %s } }
}`
	pythonReader = `
import http.server, sys, urllib.parse
class Handler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *args): pass
    def do_GET(self):
        self.directory = "/"
        path = (%s).encode(errors="replace")
        self.send_response(200)
        self.send_header("Content-Length", len(path))
        self.end_headers()
        self.wfile.write(path)
http.server.HTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()`
	nodeReader = `
require("http").createServer((req, res) => {
  try { res.end(%s) } catch { res.writeHead(400).end() }
}).listen(process.argv[1], "127.0.0.1")`
)

// pathReaders returns the commands of real servers, each for a port to listen on.
func pathReaders() map[string]func(t *testing.T, port uint16) *exec.Cmd {
	nginx := func(location string) func(*testing.T, uint16) *exec.Cmd {
		return func(t *testing.T, port uint16) *exec.Cmd {
			t.Helper()
			dir := t.TempDir()
			testenv.Check(t, os.WriteFile(filepath.Join(dir, "nginx.conf"), fmt.Appendf(nil, nginxReader, port, location), 0o600))
			cmd := exec.Command(testenv.Program(t, "nginx"), "-e", "stderr", "-p", dir, "-c", "nginx.conf")
			cmd.Dir = dir
			return cmd
		}
	}
	script := func(program, flag, text, expression string) func(*testing.T, uint16) *exec.Cmd {
		return func(t *testing.T, port uint16) *exec.Cmd {
			t.Helper()
			return exec.Command(testenv.Program(t, program), flag, fmt.Sprintf(text, expression), fmt.Sprint(port))
		}
	}
	return map[string]func(*testing.T, uint16) *exec.Cmd{
		"nginx":                   nginx("return 200 $uri;"),
		"nginx, unescaping twice": nginx("proxy_pass http://unix:inner.sock:$uri;"),
		"Python's file server":    script("python3", "-c", pythonReader, "self.translate_path(self.path)"),
		"Python's urlparse":       script("python3", "-c", pythonReader, "urllib.parse.unquote(urllib.parse.urlparse(self.path).path)"),
		"Node's URL":              script("node", "-e", nodeReader, `new URL(req.url, "http://app").pathname`),
		"Node's url.parse":        script("node", "-e", nodeReader, `require("path").normalize(decodeURIComponent(require("url").parse(req.url).pathname))`),
	}
}

// routeLayout is a set of routes to one server.
type routeLayout struct {
	// routes holds the settings of each alias.
	routes map[string][]string
	// paths are what targets are made from.
	paths []string
	// isGuarded tells whether what the server has under a path needs a password.
	isGuarded func(path string) bool
}

func isUnder(path, prefix string) bool { return strings.HasPrefix(path+"/", prefix+"/") }

func routeLayouts() map[string]routeLayout {
	const strip = "strip_prefix: true"
	isAdmin := func(path string) bool {
		path = strings.ToLower(path)
		return isUnder(path, "/admin") || isUnder(path, "/api/keys")
	}
	isPrivate := func(path string) bool { return !isUnder(path, "/public") }
	return map[string]routeLayout{
		"guarded paths": {
			map[string][]string{"app": nil, "app/admin": {basicAuth}, "app/api/keys": {basicAuth}},
			[]string{"/admin", "/admin/users", "/api/keys", "/page/admin"}, isAdmin,
		},
		"one open path": {
			map[string][]string{"app": {basicAuth}, "app/public": nil},
			[]string{"/public", "/public/page", "/public/../secret"}, isPrivate,
		},
		"stripped prefix": {
			map[string][]string{"app/wiki": {strip}, "app/wiki/admin": {strip, basicAuth}},
			[]string{"/wiki/admin", "/wiki/admin/users", "/wiki/page/admin"}, func(path string) bool { return isUnder(strings.ToLower(path), "/admin") },
		},
		"added prefix": {
			map[string][]string{"app": {"middlewares: {request: {add_prefix: /public}}"}},
			[]string{"/page", "/../secret", "/page/../../secret"}, isPrivate,
		},
	}
}

// disguise changes a path in one of the ways that servers are known to differ about.
func disguise(random *rand.Rand, path string) string {
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	at := random.IntN(len(path))
	slash := max(0, strings.LastIndexByte(path[:at+1], '/'))
	end := len(path)
	if next := strings.IndexByte(path[slash+1:], '/'); next >= 0 {
		end = slash + 1 + next
	}
	switch random.IntN(8) {
	case 0:
		return path[:at] + fmt.Sprintf(pick("%%%02x", "%%%02X", "%%25%02x"), path[at]) + path[at+1:]
	case 1:
		return path[:at] + strings.ToUpper(path[at:at+1]) + path[at+1:]
	case 2:
		return path[:slash] + pick("//", "///", `\`, `/\`, "%2f", "/%2f", "%5c", "/;x/", "/%09/") + path[slash+1:]
	case 3:
		return path[:slash] + pick("/.", "/x/..", "/x/%2e%2e", "/x/.%2E", "/x/..;", `/x\..`, "/x%2f..", "/x/%252e%252e", "/%2e", "/x//..") + path[slash:]
	case 4, 5:
		return path[:end] + pick("#", "#x", "#/../x", "?", "?x#", ";", ";x=y", ".", " ", "%20", "%00", "%09", "%0a", "%0d%0a", "%23", "%3f", "%3b", "\x85", "\xa0", "%c2%a0", "/", "|") + path[end:]
	case 6:
		return path[:slash] + pick("//host", `/\host`, "//u:p@host:1", "///host") + path[slash:]
	}
	return pick("http://app.test", "http://u@app.test:80", "http:", "x:.", "*") + path
}

func generateTargets(paths []string) []string {
	random := rand.New(rand.NewPCG(*targetSeed, 0))
	targets := make([]string, *targetCount)
	for i := range targets {
		targets[i] = paths[random.IntN(len(paths))]
		for range 1 + random.IntN(3) {
			targets[i] = disguise(random, targets[i])
		}
	}
	return targets
}

// findLeaks sends targets without credentials, by each version of HTTP in turn. It returns those that got to a guarded path.
func (r *rig) findLeaks(targets []string, isGuarded func(path string) bool) (leaks []string, served int) {
	r.Helper()
	for i, target := range targets {
		visit := r.visit
		if i%2 == 1 {
			visit = func(host, target string) response { return r.visitByHTTP2(host, target) }
		}
		got := visit("app.test", target)
		if got.status != http.StatusOK {
			continue
		}
		served++
		if isGuarded(got.body) {
			leaks = append(leaks, fmt.Sprintf("%q is read as %q", target, got.body))
		}
	}
	return leaks, served
}

func TestNoTargetReachesAGuardedPathOfARealServer(t *testing.T) {
	for name, command := range pathReaders() {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			port := testenv.FreePort(t)
			server := testenv.StartDaemon(t, command(t, port))
			testenv.Eventually(t, "the server listens", func() bool {
				conn, err := net.Dial("tcp", fmt.Sprint("127.0.0.1:", port))
				if err == nil {
					conn.Close()
				}
				return err == nil || server.Exited()
			})
			r := newRig(t, config.HTTP, neverListens, func(r *rig) { r.statuses = make(chan string, 8**targetCount) })
			publish := func(settings map[string][]string) {
				var routes []Route
				for alias, settings := range settings {
					route := r.labelled(alias, settings...)
					route.Host, route.Port = "127.0.0.1", port
					routes = append(routes, Route{Route: route})
				}
				r.publish(routes...)
			}

			for name, layout := range routeLayouts() {
				publish(layout.routes)
				leaks, served := r.findLeaks(generateTargets(layout.paths), layout.isGuarded)
				if len(leaks) > 0 || served == 0 {
					t.Errorf("%s, seed %d: %d targets were served, and %d passed the guard:\n%s", name, *targetSeed, served, len(leaks), strings.Join(leaks, "\n"))
				}
			}

			// The control is a guard that only compares the start of the unescaped path. The same targets have to get past it.
			layout := routeLayouts()["guarded paths"]
			var admitted []string
			for _, target := range generateTargets(layout.paths) {
				if u, err := url.ParseRequestURI(target); err == nil && !layout.isGuarded(u.Path) {
					admitted = append(admitted, target)
				}
			}
			publish(map[string][]string{"app": nil})
			if leaks, _ := r.findLeaks(admitted, layout.isGuarded); len(leaks) == 0 {
				t.Errorf("seed %d: no target gets past a naive guard, so this test shows nothing", *targetSeed)
			}
		})
	}
}
