// Package testenv gives tests the real things they run against: programs, a
// Docker engine, and images made from what this machine has installed.
package testenv

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"
)

// waitTimeout bounds every wait on a condition. It is generous, since only a
// failing test waits it out.
const waitTimeout = 90 * time.Second

// Missing skips the test for want of what. In CI, where everything should be
// installed, it fails the test.
func Missing(tb testing.TB, what string) {
	tb.Helper()
	if os.Getenv("CI") == "true" {
		tb.Fatalf("this test needs %s", what)
	}
	tb.Skipf("this test needs %s", what)
}

// Program returns the path of a program that the test cannot do without.
func Program(tb testing.TB, name string) string {
	tb.Helper()
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(tb, "the program "+name)
	return ""
}

// Environ is the environment for a program that may use S3. It hides the
// machine's own AWS settings and metadata service, and unlike Setenv suits a parallel test.
func Environ() []string {
	return append(slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "AWS_") }),
		"AWS_EC2_METADATA_DISABLED=true", "AWS_CONFIG_FILE="+os.DevNull, "AWS_SHARED_CREDENTIALS_FILE="+os.DevNull)
}

// Run runs a program to a clean end, and returns its output without the space around it.
func Run(tb testing.TB, name string, args ...string) string {
	tb.Helper()
	var stderr strings.Builder
	cmd := exec.Command(name, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		tb.Fatalf("%s %s: %v\n%s%s", name, strings.Join(args, " "), err, out, &stderr)
	}
	return strings.TrimSpace(string(out))
}

// Eventually waits until condition holds.
func Eventually(tb testing.TB, what string, condition func() bool) {
	tb.Helper()
	began := time.Now()
	for !condition() {
		if time.Since(began) > waitTimeout {
			tb.Fatalf("gave up waiting until %s", what)
		}
		time.Sleep(min(time.Millisecond+time.Since(began)/10, 200*time.Millisecond))
	}
}

// Check fails the test at once if err is set.
func Check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}
