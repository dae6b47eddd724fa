package bench

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"dormouse/internal/testenv"
	"dormouse/internal/testenv/acme"
)

const (
	host = "app.test"
	// smallBody is the answer at /, and largeSize the size of that at /large.
	smallBody = "Hello, world!"
	largeSize = 1 << 30
)

// front is a running proxy, with the address at which it takes each protocol.
type front struct {
	name             string
	pid              int
	http, https, tcp string
}

// testbed is a back end, and what the proxies in front of it share.
type testbed struct {
	*testing.B
	dir, backend string
}

// newTestbed starts the back end: an nginx with one worker, which costs less than any proxy.
func newTestbed(b *testing.B) *testbed {
	b.Helper()
	f := &testbed{B: b, dir: b.TempDir(), backend: freeAddress(b)}
	testenv.Check(b, os.Chmod(filepath.Dir(f.dir), 0o755)) // nginx's workers give up root
	cert, key := acme.SelfSigned(b, host, 24*time.Hour, host)
	f.write("site.pem", cert+key)
	testenv.Check(b, os.Truncate(f.write("large", ""), largeSize))
	f.startNginx("backend", 1, f.backend, fmt.Sprintf(`
		sendfile on;
		server {
			listen %s backlog=4096;
			location = /large { root %s; }
			location / { return 200 %q; }
		}`, f.backend, f.dir, smallBody))
	return f
}

func freeAddress(b *testing.B) string {
	b.Helper()
	return fmt.Sprint("127.0.0.1:", testenv.FreePort(b))
}

func portOf(address string) string { return address[strings.LastIndex(address, ":")+1:] }

func (f *testbed) newFront(name string) front {
	return front{name: name, http: freeAddress(f.B), https: freeAddress(f.B), tcp: freeAddress(f.B)}
}

func (f *testbed) write(name, text string) (path string) {
	path = filepath.Join(f.dir, name)
	testenv.Check(f, os.WriteFile(path, []byte(text), 0o644))
	return path
}

// start runs a program, and waits until it listens on address.
func (f *testbed) start(address, program string, args ...string) (pid int) {
	cmd := exec.Command(testenv.Program(f, program), args...)
	cmd.Env = append(testenv.Environ(), "HOME="+f.dir, "XDG_CONFIG_HOME="+f.dir, "XDG_DATA_HOME="+f.dir)
	daemon := testenv.StartDaemon(f, cmd)
	testenv.Eventually(f, program+" listens", func() bool {
		if daemon.Exited() {
			f.Fatal(program, "has ended")
		}
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return daemon.PID()
}

// leased returns the settings of a service whose routes lead to address. Its process only
// stands for the app, so that the peers can share that. The leases on it are real.
func leased(address, moreRoutes string) string {
	return fmt.Sprintf(`
services:
  app:
    command: [tail, --follow, --pid=%d, /dev/null] # ends with the benchmarks
    idle_timeout: 1h
    routes:
      app: {port: %s}
      %s
`, os.Getpid(), portOf(address), moreRoutes)
}

// serve starts dormouse with settings, and without an engine.
func serve(b *testing.B, settings string) *testenv.Server {
	b.Helper()
	s := suite.NewServer(b, settings)
	file := filepath.Join(s.Dir, "dormouse.yaml")
	text, err := os.ReadFile(file)
	testenv.Check(b, err)
	testenv.Check(b, os.WriteFile(file, []byte(strings.Replace(string(text), "docker: {", "docker: {enabled: false, ", 1)), 0o600))
	return s.Serve()
}

func (f *testbed) dormouse(moreSettings string) front {
	p := f.newFront("dormouse")
	s := serve(f.B, fmt.Sprintf("https: %s\ntls: {redirect: false, certificates: [{cert: %s/site.pem}]}", p.https, f.dir)+
		leased(f.backend, fmt.Sprintf(`stream: {scheme: tcp, bind: 127.0.0.1, port: "%s:%s"}`, portOf(p.tcp), portOf(f.backend)))+moreSettings)
	get(f.B, s, host)
	s.AwaitMetric(`requests_total{service="app",status="200"} 1`)
	p.pid, p.http = s.PID(), s.HTTP
	return p
}

// The peers use every core, keep their connections alive on both sides, write no
// access log, and tell the app about the client as dormouse does.

func (f *testbed) nginx() front {
	p := f.newFront("nginx")
	p.pid = f.startNginx("proxy", runtime.NumCPU(), p.http, fmt.Sprintf(`
		upstream app { server %s; keepalive 1024; keepalive_requests 1000000000; }
		server {
			listen %s reuseport;
			listen %s reuseport ssl http2;
			ssl_certificate site.pem;
			ssl_certificate_key site.pem;
			ssl_protocols TLSv1.3;
			location / {
				proxy_pass http://app;
				proxy_http_version 1.1;
				proxy_max_temp_file_size 0;
				proxy_buffers 8 64k;
				proxy_set_header Connection "";
				proxy_set_header Host $http_host;
				proxy_set_header X-Real-IP $remote_addr;
				proxy_set_header X-Forwarded-For $remote_addr;
				proxy_set_header X-Forwarded-Host $http_host;
				proxy_set_header X-Forwarded-Proto $scheme;
				proxy_set_header X-Forwarded-Port $server_port;
			}
		}`, f.backend, p.http, p.https))
	return p
}

func (f *testbed) startNginx(name string, workers int, address, servers string) (pid int) {
	return f.start(address, "nginx", "-p", f.dir, "-e", "stderr", "-c", f.write(name+".conf", fmt.Sprintf(`
		daemon off;
		pid %s.pid;
		worker_processes %d;
		events { worker_connections 8192; }
		http {
			access_log off;
			keepalive_requests 1000000000;
			client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
			%s
		}`, name, workers, servers)))
}

func (f *testbed) haproxy() front {
	p := f.newFront("haproxy")
	p.pid = f.start(p.tcp, "haproxy", "-db", "-f", f.write("haproxy.cfg", fmt.Sprintf(`
		global
			maxconn 2048
			tune.pipesize 1048576
		defaults
			timeout connect 10s
			timeout client 2m
			timeout server 2m
		listen web
			mode http
			bind %[2]s
			bind %[3]s ssl crt %[5]s/site.pem alpn h2,http/1.1
			option splice-response
			option forwardfor
			http-request set-header X-Real-IP %%[src]
			http-request set-header X-Forwarded-Host %%[req.hdr(host)]
			http-request set-header X-Forwarded-Proto %%[ssl_fc,iif(https,http)]
			http-request set-header X-Forwarded-Port %%[dst_port]
			http-reuse always
			server app %[1]s
		listen stream
			mode tcp
			bind %[4]s
			option splice-request
			option splice-response
			server app %[1]s
`, f.backend, p.http, p.https, p.tcp, f.dir)))
	return p
}

func (f *testbed) caddy() front {
	p := f.newFront("caddy")
	p.pid = f.start(p.https, "caddy", "run", "--adapter", "caddyfile", "--config", f.write("Caddyfile", fmt.Sprintf(`
		{
			admin off
			auto_https off
			default_sni %[5]s
			servers {
				protocols h1 h2
			}
		}
		(app) {
			bind 127.0.0.1
			reverse_proxy %[1]s {
				transport http {
					keepalive_idle_conns 1024
					keepalive_idle_conns_per_host 1024
					compression off
				}
			}
		}
		http://:%[2]s {
			import app
		}
		https://:%[3]s {
			tls %[4]s/site.pem %[4]s/site.pem
			import app
		}`, f.backend, portOf(p.http), portOf(p.https), f.dir, host)))
	return p
}
