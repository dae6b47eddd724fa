package proxy

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/fake"
)

// nginxApp is a real nginx, with a default site and one for app.test. The second passes requests to upstream.
func nginxApp(t *testing.T, defaultSite, upstream string) app {
	t.Helper()
	program, dir := testenv.Program(t, "nginx"), t.TempDir()
	return func(_ *rig, address string) func() {
		settings := fmt.Sprintf(`daemon off; master_process off; pid nginx.pid; events {}
			http {
				access_log off;
				client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
				server { listen %[1]s default_server; %[2]s; }
				server { listen %[1]s; server_name app.test; location / { proxy_pass http://%[3]s; } }
			}`, address, defaultSite, upstream)
		nginx := exec.Command(program, "-p", dir, "-e", "error.log", "-c", "nginx.conf")
		if err := os.WriteFile(filepath.Join(dir, "nginx.conf"), []byte(settings), 0o600); err != nil {
			panic(err) // not on the test's goroutine
		}
		if err := nginx.Start(); err != nil {
			panic(err)
		}
		return func() {
			_ = nginx.Process.Signal(syscall.SIGTERM)
			_ = nginx.Wait()
		}
	}
}

func TestWakeWaitsForTheSiteOfTheRoutesHost(t *testing.T) {
	for _, defaultSite := range []string{"return 444", "return 200"} {
		for name, c := range map[string]struct {
			option func(*rig)
			host   string
		}{
			"whole alias": {func(r *rig) { r.Alias = "app.test" }, "app.test"},
			"short alias": {func(*rig) {}, "app.test"},
			"set Host":    {with("middlewares: {request: {set_headers: {Host: $upstream_name.test}}}"), "app.example.com"},
		} {
			t.Run(defaultSite+" "+name, func(t *testing.T) {
				// The site's own back end is unwell for the first probes that reach it.
				unwell := make(chan struct{}, 3)
				l, err := net.Listen("tcp", "127.0.0.1:0")
				testenv.Check(t, err)
				upstream := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
					select {
					case unwell <- struct{}{}:
						w.WriteHeader(http.StatusServiceUnavailable)
					default:
						hello(w, req)
					}
				})}
				go func() { _ = upstream.Serve(l) }()
				defer upstream.Close()

				r := newRig(t, config.HTTP, nginxApp(t, defaultSite, l.Addr().String()), c.option)
				req := r.request("GET", "/", nil)
				req.Host = c.host
				r.want(r.do(req), 200, "hello")
			})
		}
	}
}

func TestClientWithAWrongHostHoldsUpNoOther(t *testing.T) {
	upstream := authServer(t, hello)[len("http://"):]
	r := newRig(t, config.HTTP, nginxApp(t, "return 444", upstream))
	release := r.block(fake.Start)
	wrong := r.raw("GET / HTTP/1.1\r\nHost: app.wrong\r\n\r\n")
	r.awaitHeld(1)
	right := r.getLater("/")
	r.awaitHeld(2)
	release()
	r.want(receive(t, right), 200, "hello")
	equal(t, wrong.readResponse("GET").status, 502)
}

func TestWakeWithoutAClientEndsThoughTheWholeHostIsUnknown(t *testing.T) {
	upstream := authServer(t, hello)[len("http://"):]
	r := newRig(t, config.HTTP, nginxApp(t, "return 444", upstream), func(r *rig) { r.Sleep.WakeTimeout = 6 * time.Second })
	r.wake()
	r.want(r.get("/"), 200, "hello")
}
