package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"dormouse/internal/testenv"
)

func TestCheckRefusesTheWorkloadFilesThatServeDoes(t *testing.T) {
	t.Chdir(t.TempDir())
	write := func(name, text string) string {
		testenv.Check(t, os.MkdirAll(filepath.Dir(name), 0o700))
		testenv.Check(t, os.WriteFile(name, []byte(text), 0o600))
		return name
	}
	server := write("main.yaml", "docker: {enabled: false}\nworkloads: pools")
	expect := func(want string, args ...string) {
		t.Helper()
		var out strings.Builder
		cmd := checkCommand()
		cmd.SetArgs(args)
		cmd.SetOut(&out)
		cmd.SetErr(&out)
		err := cmd.ExecuteContext(t.Context())
		if (err == nil) != (want == "") || !strings.Contains(out.String(), want) {
			t.Errorf("check %q: got %v, want %q in:\n%s", args, err, want, &out)
		}
	}

	for _, text := range []string{"", "\n", "# a comment", "{}", "\ufeff", "---\n", "null", "x-anchors: {a: 1}"} {
		expect("no image", "--config", server, write("elsewhere/notes.yaml", text))
		expect("no image", server, write("pools/server.yaml", text))
		testenv.Check(t, os.Remove("pools/server.yaml"))
		expect("", server, write("elsewhere/dormouse.yaml", text))
	}
	expect(`no setting "http"`, "--config", server, write("pools/server.yaml", "http: 80"))

	for _, dir := range []string{"pools", "elsewhere"} {
		first, second := write(dir+"/a.yaml", "image: a"), write(dir+"/b.yaml", "image: b\nid: a")
		expect("", server, first)
		expect("has the id a too", server, first, second)
	}
	expect("has the id a too", server, "pools/b.yaml")
}
