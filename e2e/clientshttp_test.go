package e2e

import (
	"fmt"
	"net/http"
	"net/http/cgi"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"dormouse/internal/testenv"
)

const nginxSite = `daemon off; master_process off; pid nginx.pid; error_log stderr; events { worker_connections 1000; }
http {
	access_log off; root www; types { text/plain txt; } keepalive_requests 100000;
	client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
	server {
		listen %s; listen %s http2; listen %s ssl http2;
		ssl_certificate site.pem; ssl_certificate_key site.pem;
		gzip on; gzip_types text/plain; absolute_redirect off;
		location /up/ { dav_methods PUT DELETE; client_max_body_size 0; }
		location = /moved { add_header Set-Cookie a=1; add_header Set-Cookie b=2; return 302 /echo?from=moved; }
		location /echo { return 200 "$request_method $request_uri $host [$content_type] [$http_cookie] [$http_authorization]"; }
	}
}`

// version is one of HTTP, and how each client is told to use it.
type version struct{ name, scheme, curl, h2load, alpn string }

func versions() []version {
	return []version{
		{"HTTP1", "http", "--http1.1", "--h1", "HTTP/1.1"},
		{"h2c", "http", "--http2-prior-knowledge", "--no-tls-proto=h2c", "HTTP/2"},
		{"h2", "https", "--http2", "--no-tls-proto=h2c", "HTTP/2"},
	}
}

// onNginx runs test for each version of HTTP in front of dormouse, with nginx serving files behind it.
func onNginx(t *testing.T, back string, files map[string][]byte, test func(*testing.T, *site, comparison, version)) {
	t.Helper()
	s := newSite(t)
	plain, h2c, secure := loopback(t), loopback(t), loopback(t)
	testenv.Check(t, os.MkdirAll(filepath.Join(s.Dir, "www", "up"), 0o700))
	for name, content := range files {
		writeFile(t, s.Dir, "www/"+name, string(content))
	}
	s.serve(back, map[string]string{"http": plain, "h2c": h2c}[back], testenv.Program(t, "nginx"), "-e", "stderr", "-p", s.Dir,
		"-c", writeFile(t, s.Dir, "nginx.conf", fmt.Sprintf(nginxSite, plain, h2c, secure)))
	for i, c := range []comparison{s.against(s.HTTP, plain), s.against(s.HTTP, h2c), s.against(s.secure.address, secure)} {
		v := versions()[i]
		t.Run(v.name+" to "+back, func(t *testing.T) { test(t, s, c, v) })
	}
}

// endToEnd puts the header blocks that curl has saved in one form, without what each hop says for itself.
func endToEnd(t *testing.T, file string) (all string) {
	t.Helper()
	text, err := os.ReadFile(file)
	testenv.Check(t, err)
	for block := range strings.SplitSeq(string(text), "\r\n\r\n") {
		lines := strings.Split(block, "\r\n")
		// The reason phrase is each server's own.
		status := regexp.MustCompile(`^\S+ \d+`).FindString(lines[0])
		var fields []string
		for _, line := range lines[1:] {
			name, value, _ := strings.Cut(line, ":")
			if name = strings.ToLower(name); !slices.Contains([]string{"date", "connection", "transfer-encoding"}, name) {
				fields = append(fields, name+":"+value)
			}
		}
		slices.Sort(fields)
		all += status + "\n" + strings.Join(fields, "\n") + "\n"
	}
	return all
}

func TestCurlNoticesNoDifference(t *testing.T) {
	t.Parallel()
	video, text := noise(4*mib), fmt.Appendf(nil, "%x", noise(100_000))
	onNginx(t, "http", map[string][]byte{"video": video, "a.txt": text}, func(t *testing.T, s *site, c comparison, v version) { //nolint:thelper // this is the test itself
		curl := func(input []byte, path string, args ...string) visit {
			return func(t *testing.T, address string) string {
				t.Helper()
				headers := filepath.Join(t.TempDir(), "headers")
				out := transcript(t, input, "curl", append([]string{"-sS", v.curl, "--cacert", s.pem, "--dump-header", headers, localhost(v.scheme, address) + path}, args...)...)
				return out + endToEnd(t, headers)
			}
		}
		upload := func(input []byte, source string) visit {
			return func(t *testing.T, address string) string {
				t.Helper()
				out := curl(input, "/up/file", "--upload-file", source)(t, address)
				stored, err := os.ReadFile(filepath.Join(s.Dir, "www/up/file"))
				testenv.Check(t, err)
				return out + digest(stored) + curl(nil, "/up/file", "-X", "DELETE")(t, address)
			}
		}
		c.same(t, curl(nil, "/video"), digest(video), v.alpn+" 200")
		if v.name == "HTTP1" { // neither server takes up the offer of an upgrade
			c.same(t, curl(nil, "/video", "--http2"), digest(video), "HTTP/1.1 200")
		}
		c.same(t, curl(nil, "/video", "--head", "--output", os.DevNull), fmt.Sprint("content-length: ", len(video)))
		c.same(t, curl(nil, "/video", "--range", "1000-99999"), digest(video[1000:100_000]), " 206")
		c.same(t, curl(nil, "/video", "--time-cond", filepath.Join(s.Dir, "www/video")), " 304")
		c.same(t, curl(nil, "/a.txt", "--compressed"), digest(text), "content-encoding: gzip")
		c.same(t, curl(nil, "/absent", "--fail-with-body"), "exit 22", "404 Not Found")
		c.same(t, curl(nil, "/moved"), " 302", "location: /echo?from=moved", "set-cookie: a=1\nset-cookie: b=2")
		c.same(t, curl(nil, "/echo/a%2Fb//c?d=%20;e", "-X", "PATCH", "--user", "a:b", "--cookie", "a=1; b=2"),
			"PATCH /echo/a%2Fb//c?d=%20;e localhost [] [a=1; b=2] [Basic YTpi]")
		c.same(t, upload(nil, filepath.Join(s.Dir, "www/video")), " 201", digest(video), " 204")
		c.same(t, upload(video, "-"), " 201", digest(video), " 204") // of unknown length
	})
}

func TestH2loadNoticesNoDifference(t *testing.T) {
	t.Parallel()
	for _, back := range []string{"http", "h2c"} {
		onNginx(t, back, map[string][]byte{"page": noise(20_000)}, func(t *testing.T, s *site, c comparison, v version) { //nolint:thelper // this is the test itself
			h2load := func(path string, args ...string) visit {
				return func(t *testing.T, address string) string {
					t.Helper()
					out := transcript(t, nil, "h2load", append(args, v.h2load, "-n", "500", "-c", "10", "-m", "10", localhost(v.scheme, address)+path)...)
					return strings.Join(regexp.MustCompile(`(?m)^(exit|requests:|status codes:|Application protocol:) .*|\(\d+\) data`).FindAllString(out, -1), "\n")
				}
			}
			c.same(t, h2load("/page"), "500 succeeded, 0 failed", "500 2xx", "(10000000) data")
			c.same(t, h2load("/echo", "--data", writeFile(t, s.Dir, "body", "a=b")), "500 succeeded, 0 failed", "500 2xx")
		})
	}
}

// serveGit serves the repositories of the working directory.
func serveGit(address string) error {
	backend := &cgi.Handler{Path: os.Args[2], Args: []string{"http-backend"}, Dir: ".", Env: []string{"GIT_PROJECT_ROOT=.", "GIT_HTTP_EXPORT_ALL=1", "REMOTE_USER=guest"}}
	return http.ListenAndServe(address, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.TransferEncoding = nil // which package cgi would refuse, though git reads to the end
		backend.ServeHTTP(w, r)
	}))
}

func TestGitNoticesNoDifference(t *testing.T) {
	t.Parallel()
	s, work := newSite(t), t.TempDir()
	git := func(t *testing.T, dir string, args ...string) string {
		t.Helper()
		return transcript(t, nil, "git", append([]string{"-C", dir, "-c", "user.name=A", "-c", "user.email=a@example.com", "-c", "core.compression=0"}, args...)...)
	}
	// A push of more than a mebibyte is chunked, and follows a request that only probes.
	writeFile(t, work, "large", string(noise(3*mib)))
	for _, command := range []string{"init -b main", "add .", "commit -m first"} {
		contains(t, git(t, work, strings.Fields(command)...), "exit 0")
	}
	head, bare := git(t, work, "rev-parse", "HEAD"), filepath.Join(s.Dir, "repo.git")
	direct := loopback(t)
	s.serve("http", direct, builtInApp(t, "git", testenv.Program(t, "git"))...)
	c := s.against(s.HTTP, direct)

	c.same(t, func(t *testing.T, address string) string {
		t.Helper()
		testenv.Check(t, os.RemoveAll(bare))
		git(t, s.Dir, "init", "--bare", "-b", "main", bare)
		url := localhost("http", address) + "/repo.git"
		return strings.ReplaceAll(git(t, work, "push", url, "main"), url, "URL") + git(t, bare, "rev-parse", "main")
	}, "exit 0", "[new branch]", head)
	for _, protocol := range []string{"0", "2"} {
		c.same(t, func(t *testing.T, address string) string {
			t.Helper()
			dir := t.TempDir()
			return git(t, dir, "-c", "protocol.version="+protocol, "clone", localhost("http", address)+"/repo.git", ".") +
				git(t, dir, "fsck", "--strict") + git(t, dir, "rev-parse", "HEAD")
		}, "exit 0\n\nCloning", head)
	}
}
