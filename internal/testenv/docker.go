package testenv

import (
	"crypto/rand"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// Docker drives an engine through the docker command, apart from the code under test.
type Docker struct {
	// Host is empty for the machine's own engine.
	Host string
}

// NeedDocker returns the machine's engine.
func NeedDocker(tb testing.TB) Docker {
	tb.Helper()
	Program(tb, "docker")
	if !(Docker{}).Answers() {
		Missing(tb, "a running Docker engine")
	}
	return Docker{}
}

// Unique returns a name that nothing else on the machine has.
func Unique(name string) string {
	return "dormouse-test-" + strings.ToLower(rand.Text()[:8]) + "-" + name
}

func (d Docker) args(args []string) []string {
	if d.Host != "" {
		return slices.Concat([]string{"--host", d.Host}, args)
	}
	return args
}

func (d Docker) command(args ...string) *exec.Cmd { return exec.Command("docker", d.args(args)...) }

// Answers reports whether the engine is up.
func (d Docker) Answers() bool { return d.command("version").Run() == nil }

// Do runs a docker command, and returns its output.
func (d Docker) Do(tb testing.TB, args ...string) string {
	tb.Helper()
	return Run(tb, "docker", d.args(args)...)
}

// Create makes a container that is removed when the test ends, and returns its name.
func (d Docker) Create(tb testing.TB, name string, args ...string) string {
	tb.Helper()
	name = Unique(name)
	id := d.Do(tb, append([]string{"create", "--name", name}, args...)...)
	tb.Cleanup(func() { _ = d.command("rm", "--force", "--volumes", id).Run() }) // the test may have removed it
	return name
}

// Network makes a network that is removed when the test ends, and returns its name.
func (d Docker) Network(tb testing.TB) string {
	tb.Helper()
	name := Unique("net")
	d.Do(tb, "network", "create", name)
	tb.Cleanup(func() { d.Do(tb, "network", "rm", name) })
	return name
}

// Inspect fills in a template, such as {{.State.Status}}, for a container.
func (d Docker) Inspect(tb testing.TB, name, template string) string {
	tb.Helper()
	return d.Do(tb, "inspect", "--format", template, name)
}

// State returns created, running, paused or exited.
func (d Docker) State(tb testing.TB, name string) string {
	tb.Helper()
	return d.Inspect(tb, name, "{{.State.Status}}")
}
