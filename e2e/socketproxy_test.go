package e2e

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/docker/docker/client"

	"dormouse/internal/testenv"
)

// documentedCalls reads the calls that the manual says are needed for these purposes.
func documentedCalls(t *testing.T, purposes ...string) (calls []string) {
	t.Helper()
	page, err := os.ReadFile("../docs/deployment.md")
	testenv.Check(t, err)
	for row := range strings.Lines(string(page)) {
		if slices.ContainsFunc(purposes, func(purpose string) bool { return strings.HasPrefix(row, "| "+purpose+" |") }) {
			calls = append(calls, regexp.MustCompile("(GET|HEAD|POST|DELETE) /[^`]+").FindAllString(row, -1)...)
		}
	}
	return calls
}

// allowOnly relays those calls to the machine's engine, and fails the test at any other.
// It returns the variable that leads there.
func allowOnly(t *testing.T, calls []string) string {
	t.Helper()
	pattern := strings.NewReplacer(" ", ` (/v[\d.]+)?`, "{id}", "[^/]+", "{image}", ".+").Replace(strings.Join(calls, "|"))
	allowed := regexp.MustCompile("^(" + pattern + ")$")
	engine := &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", "engine" },
		Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", "/var/run/docker.sock")
		}},
	}
	relay := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if call := r.Method + " " + r.URL.Path; !allowed.MatchString(call) {
			t.Errorf("docs/deployment.md does not list the call %s", call)
			w.WriteHeader(http.StatusForbidden)
			return
		}
		engine.ServeHTTP(w, r)
	}))
	t.Cleanup(relay.Close)
	return "DOCKER_HOST=tcp://" + relay.Listener.Addr().String()
}

// inProvider returns what a pattern captures in the source of the provider, and of what it shares with Swarm's.
func inProvider(t *testing.T, pattern string) (found []string) {
	t.Helper()
	for _, dir := range []string{"../provider/docker", "../provider/internal/dockerapi"} {
		files, err := filepath.Glob(dir + "/*.go")
		testenv.Check(t, err)
		for _, file := range slices.DeleteFunc(files, func(file string) bool { return strings.HasSuffix(file, "_test.go") }) {
			source, err := os.ReadFile(file)
			testenv.Check(t, err)
			for _, match := range regexp.MustCompile(pattern).FindAllSubmatch(source, -1) {
				found = append(found, string(match[1]))
			}
		}
	}
	return found
}

// No one run makes every call, so each method is asked what it would send.
func TestDocumentedCallsAreExactlyTheProviders(t *testing.T) {
	t.Parallel()
	var mu sync.Mutex
	made := inProvider(t, `Route: "([^"]+)"`) // those that are made by hand
	recorder := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		made = append(made, r.Method+" "+strings.NewReplacer("/v1.41", "", "/name", "/{id}").Replace(r.URL.Path))
		w.WriteHeader(http.StatusForbidden)
	}))
	defer recorder.Close()
	api, err := client.NewClientWithOpts(client.WithHost("tcp://"+recorder.Listener.Addr().String()), client.WithVersion("1.41"))
	testenv.Check(t, err)
	for _, name := range inProvider(t, `(?:\Wapi\(\)|[^.\w]api)\.([A-Z]\w+)\(`) {
		method := reflect.ValueOf(api).MethodByName(name)
		var args []reflect.Value
		for parameter := range method.Type().Ins() {
			switch parameter.Kind() {
			case reflect.Interface:
				args = append(args, reflect.ValueOf(t.Context()))
			case reflect.String:
				args = append(args, reflect.ValueOf("name").Convert(parameter))
			case reflect.Slice: // optional arguments
			default:
				args = append(args, reflect.Zero(parameter))
			}
		}
		method.Call(args)
	}
	mu.Lock()
	defer mu.Unlock()
	listed := func(calls []string) string {
		return strings.ReplaceAll(strings.Join(slices.Compact(slices.Sorted(slices.Values(calls))), "\n"), "{image}", "{id}")
	}
	want(t, listed(documentedCalls(t, "Always", "Health checks", "Workloads")), listed(made))
}

func TestDocumentedCallsAreEnoughForLabels(t *testing.T) {
	h := newHost(t, "defaults: {idle_timeout: 1s}")
	h.Env = []string{allowOnly(t, documentedCalls(t, "Always", "Health checks"))}
	checked := suite.AppImage(t)
	checked.Name, checked.Changes = "self-checking", append(checked.Changes, `HEALTHCHECK --interval=1h CMD ["/app", "check"]`)
	paused := h.create("app", "proxy.aliases=paused proxy.stop_method=pause", suite.Image(t, checked))
	signalled := h.app("signalled", "proxy.stop_signal=USR1")
	h.Serve()
	for range 2 {
		h.serves("paused")
		h.serves("signalled")
		h.awaitContainer(paused, "paused")
		h.awaitContainer(signalled, "exited")
	}
}

func TestDocumentedCallsAreEnoughForWorkloads(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, onDocker(t)+byHost+"user: '999'\npool: {min_size: 0}")
	l.Env = []string{allowOnly(t, documentedCalls(t, "Always", "Health checks", "Workloads"))}
	l.Serve("--drain-on-exit")
	l.tenant("claim", "acme")
	l.Do("tenant", "exec", "acme", "--", "/app", "write", "note", "acme's")
	l.Do("tenant", "sync", "acme")
	want(t, l.read("acme", "note"), ok("acme's"))
	want(t, l.Stop(syscall.SIGTERM), nil)
	want(t, len(l.containers()), 0)
}
