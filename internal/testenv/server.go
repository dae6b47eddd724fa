package testenv

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const scopeLabel = "dormouse.test"

// Server is the built binary with a server file and a data directory of its
// own. It sees only the containers that carry its [Server.Labels].
type Server struct {
	*Daemon
	// Dir holds the server file, and the data directory "data".
	Dir         string
	HTTP, Admin string
	// Scope is the label that selects its containers.
	Scope string
	// Env is added to the environment, and Prefix goes before each command.
	Env, Prefix []string
	// Binary is the path of the build that it runs.
	Binary string

	tb testing.TB
}

// NewServer prepares a server, with settings added to its file.
func (s *Suite) NewServer(tb testing.TB, settings string) *Server {
	tb.Helper()
	server := &Server{
		Dir: tb.TempDir(), Scope: scopeLabel + "=" + Unique("scope"), tb: tb, Binary: s.Dormouse(tb),
		HTTP: fmt.Sprint("127.0.0.1:", FreePort(tb)), Admin: fmt.Sprint("127.0.0.1:", FreePort(tb)),
	}
	server.SetSettings(settings)
	return server
}

// SetSettings saves the server file with these settings in place of the last, by a rename.
func (s *Server) SetSettings(settings string) {
	s.tb.Helper()
	file := filepath.Join(s.Dir, "dormouse.yaml")
	text := fmt.Sprintf("http: %s\nadmin: %s\ndata: data\nworkloads: workloads\ndocker: {require_label: %s}\n%s", s.HTTP, s.Admin, s.Scope, settings)
	Check(s.tb, os.WriteFile(file+"~", []byte(text), 0o600))
	Check(s.tb, os.Rename(file+"~", file))
}

// Data returns a path in the data directory.
func (s *Server) Data(names ...string) string {
	return filepath.Join(s.Dir, "data", filepath.Join(names...))
}

// Labels turns NAME=VALUE pairs into the arguments that give them to a container of this server.
func (s *Server) Labels(pairs ...string) []string {
	args := []string{"--label", s.Scope}
	for _, pair := range pairs {
		args = append(args, "--label", pair)
	}
	return args
}

// Command prepares a dormouse command for this server.
func (s *Server) Command(args ...string) *exec.Cmd {
	argv := slices.Concat(s.Prefix, []string{s.Binary}, args)
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Env = slices.Concat(Environ(), []string{"DORMOUSE_CONFIG=" + filepath.Join(s.Dir, "dormouse.yaml")}, s.Env)
	return cmd
}

// Try runs a dormouse command, and returns its output and whether it succeeded.
func (s *Server) Try(args ...string) (string, bool) {
	out, err := s.Command(args...).CombinedOutput()
	return string(out), err == nil
}

// Do runs a dormouse command that has to succeed.
func (s *Server) Do(args ...string) string {
	s.tb.Helper()
	out, ok := s.Try(args...)
	if !ok {
		s.tb.Fatalf("dormouse %s: %s", strings.Join(args, " "), out)
	}
	return out
}

// Launch starts the server.
func (s *Server) Launch(flags ...string) {
	s.tb.Helper()
	s.Daemon = StartDaemon(s.tb, s.Command(append([]string{"serve"}, flags...)...))
}

// Serve starts the server, and waits until it serves.
func (s *Server) Serve(flags ...string) *Server {
	s.tb.Helper()
	s.Launch(flags...)
	s.AwaitLog(s.Admin)
	return s
}

// AwaitLog waits until the server has logged text.
func (s *Server) AwaitLog(text string) {
	s.tb.Helper()
	Eventually(s.tb, "the log has "+text, func() bool {
		if s.Exited() && !strings.Contains(s.Output(), text) {
			s.tb.Fatal("the server has ended")
		}
		return strings.Contains(s.Output(), text)
	})
}

// AwaitState waits until a service exists and is in the given state.
func (s *Server) AwaitState(service, state string) {
	s.tb.Helper()
	Eventually(s.tb, service+" is "+state, func() bool {
		out, _ := s.Try("status", service, "--json")
		return strings.Contains(out, `"state":"`+state+`"`)
	})
}

// Answer is an HTTP response, or with status 0 the error in its place.
type Answer struct {
	Status int
	Body   string
}

// Request sends one request to host, on a connection of its own.
func (s *Server) Request(method, host, path, body string) Answer {
	req, err := http.NewRequestWithContext(s.tb.Context(), method, "http://"+s.HTTP+path, strings.NewReader(body))
	if err != nil {
		return Answer{Body: err.Error()}
	}
	req.Host = host
	return Send(req)
}

// Get asks for the front page of host.
func (s *Server) Get(host string) Answer { return s.Request(http.MethodGet, host, "/", "") }

// API calls the admin listener, with the token.
func (s *Server) API(method, path, body string) Answer {
	req, err := http.NewRequestWithContext(s.tb.Context(), method, "http://"+s.Admin+path, strings.NewReader(body))
	if err != nil {
		return Answer{Body: err.Error()}
	}
	token, _ := os.ReadFile(s.Data("admin.token")) // the answer tells if it is missing
	req.Header.Set("Authorization", "Bearer "+strings.TrimSpace(string(token)))
	return Send(req)
}

// AwaitMetric waits for a line of the metrics, given without its prefix.
func (s *Server) AwaitMetric(format string, args ...any) {
	s.tb.Helper()
	line := "\ndormouse_" + fmt.Sprintf(format, args...) + "\n"
	Eventually(s.tb, "the metrics have "+line, func() bool { return strings.Contains(s.API(http.MethodGet, "/metrics", "").Body, line) })
}

// Send sends req on a connection of its own.
func Send(req *http.Request) Answer {
	res, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(req)
	if err != nil {
		return Answer{Body: err.Error()}
	}
	defer res.Body.Close()
	text, err := io.ReadAll(res.Body)
	if err != nil {
		return Answer{Body: err.Error()}
	}
	return Answer{res.StatusCode, string(text)}
}
