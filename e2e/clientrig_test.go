package e2e

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"log"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"dormouse/internal/testenv"
)

// visit uses an app at an address, and returns all that its client has to tell.
type visit func(t *testing.T, address string) string

// without leaves out what differs at each visit.
func (v visit) without(pattern string) visit {
	return func(t *testing.T, address string) string {
		t.Helper()
		return regexp.MustCompile(pattern).ReplaceAllString(v(t, address), "")
	}
}

// comparison is a service that clients reach through dormouse, and round it.
type comparison struct {
	*testenv.Server
	service string
	through string
	// direct is asked once the service is awake, since a container's address can change.
	direct func() string
}

// same checks that a client notices no difference between a sleeping service, an
// awake one and a direct connection, and that what it tells has these parts.
func (c comparison) same(t *testing.T, visit visit, parts ...string) {
	t.Helper()
	testenv.Eventually(t, c.service+" sleeps", func() bool { // the last client's lease may still be out
		return c.API(http.MethodPost, "/api/v1/services/"+c.service+"/sleep", "").Status == http.StatusOK
	})
	cold := visit(t, c.through)
	want(t, c.API(http.MethodPost, "/api/v1/services/"+c.service+"/wake", "").Status, http.StatusOK) // a client may hang up too soon to wake it
	awake := visit(t, c.through)
	direct := visit(t, c.direct())
	contains(t, direct, parts...)
	if cold != direct || awake != direct {
		t.Errorf("from cold:\n%s\n\nawake:\n%s\n\ndirectly:\n%s", cold, awake, direct)
	}
}

func portOf(address string) uint16 { return netip.MustParseAddrPort(address).Port() }

// compareContainer serves a container's TCP port.
func compareContainer(h *host, labels string, port int, args ...string) comparison {
	h.t.Helper()
	through := loopback(h.t)
	name := h.create("app", fmt.Sprintf("%s proxy.aliases=app proxy.app.bind=127.0.0.1 proxy.app.port=%d:%d", labels, portOf(through), port), args...)
	h.Serve()
	return comparison{h.Server, name, through, func() string {
		return fmt.Sprint(h.docker.Inspect(h.t, name, "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}"), ":", port)
	}}
}

// site is a process behind the host localhost, in plain HTTP and in HTTPS.
type site struct {
	*testenv.Server
	secure *secureClient
	// pem is the file with the certificate and its key.
	pem string
}

func newSite(t *testing.T) *site {
	t.Helper()
	s := &site{Server: suite.NewServer(t, ""), secure: newSecureClient(t)}
	s.pem = writeFile(t, s.Dir, "site.pem", s.secure.issue("site", "localhost"))
	endWithTest(t, s.Server, "site")
	return s
}

func (s *site) serve(scheme, address string, command ...string) {
	s.SetSettings(fmt.Sprintf("https: %s\ntls: {cert: site.pem, redirect: false}\nservices:\n  site:\n    command: %s\n    routes: {localhost: {scheme: %s, port: %d}}\n",
		s.secure.address, strings.ReplaceAll(fmt.Sprintf("%q", command), `" "`, `", "`), scheme, portOf(address)))
	s.Serve("--drain-timeout", "0")
}

func (s *site) against(through, direct string) comparison {
	return comparison{s.Server, "site", through, func() string { return direct }}
}

func localhost(scheme, address string) string {
	return scheme + "://" + strings.Replace(address, "127.0.0.1", "localhost", 1)
}

// transcript runs a client, away from the machine's settings and proxies. It
// returns the exit code and both outputs, of which a long one is a checksum.
func transcript(t *testing.T, input []byte, program string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 90*time.Second)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, testenv.Program(t, program), args...)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + t.TempDir(), "GIT_CONFIG_NOSYSTEM=1"}
	cmd.Stdin, cmd.Stdout, cmd.Stderr = bytes.NewReader(input), &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil || ctx.Err() != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &stderr)
	}
	text := stdout.String()
	if len(text) > 4096 {
		text = digest(stdout.Bytes())
	}
	return fmt.Sprintf("exit %d\n%s\n%s", cmd.ProcessState.ExitCode(), text, &stderr)
}

func digest(data []byte) string { return fmt.Sprintf("%d bytes, %x", len(data), sha256.Sum256(data)) }

// builtInApp returns the command by which this test binary becomes an app. That spares a second build of its libraries.
func builtInApp(t *testing.T, args ...string) []string {
	t.Helper()
	self, err := os.Executable()
	testenv.Check(t, err)
	return append([]string{self}, args...)
}

// becomeApp returns only if the binary has been started for its tests.
func becomeApp() {
	apps := map[string]func(address string) error{"interop": serveInterop, "git": serveGit}
	if len(os.Args) > 1 && apps[os.Args[1]] != nil {
		log.Fatal(apps[os.Args[1]]("127.0.0.1:" + os.Getenv("PORT")))
	}
}
