package e2e

import (
	"bytes"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"dormouse/internal/testenv"
)

func TestExportAndImportAreARoundTrip(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, asProcess(t)+byHost+noWarm)
	l.Serve()
	source := t.TempDir()
	testenv.Check(t, os.MkdirAll(filepath.Join(source, "deep", "empty"), 0o750))
	testenv.Check(t, os.WriteFile(filepath.Join(source, "deep", "script"), []byte("#!/bin/sh"), 0o755))
	testenv.Check(t, os.Symlink("../outside", filepath.Join(source, "link")))
	writeFile(t, source, "note", "imported")
	writeFile(t, source, "caf\xe9", "a name that is not UTF-8")
	writeFile(t, source, "nothing", "")
	files := writeNoise(t, source, "noise", 2*mib)

	l.Do("tenant", "import", "acme", source)
	testenv.Eventually(t, "it has a snapshot", func() bool { return len(l.snapshots("acme")) > 0 })
	want(t, l.snapshots("acme")[0].Reason, "import")
	want(t, l.read("acme", "note"), ok("imported"))
	for tenant, name := range map[string]string{"directory": "out", "tar": "out.tar", "zipped": "out.tar.gz"} {
		target := filepath.Join(t.TempDir(), name)
		l.Do("tenant", "export", "acme", target)
		l.Do("tenant", "import", tenant, target)
		wantTree(t, readTree(t, l.Claim(tenant)), files)
		if name != "out" {
			unpacked := t.TempDir()
			testenv.Run(t, "tar", "xpf", target, "-C", unpacked)
			wantTree(t, readTree(t, unpacked), files)
		}
	}

	stream, err := l.Command("tenant", "export", "acme", "-").Output()
	testenv.Check(t, err)
	pipe := l.Command("tenant", "import", "piped", "-")
	pipe.Stdin = bytes.NewReader(stream)
	testenv.Check(t, pipe.Run())
	wantTree(t, l.export("piped"), files)

	earlier := string(l.Sync("acme").SnapshotID)
	want(t, l.put("acme", "note", "changed"), ok(""))
	want(t, l.export("acme")["note"] != files["note"], true)
	wantTree(t, l.export("acme", "--snapshot", earlier), files)
}

func TestImportKeepsBothVersionsOfAFileThatBothSidesChanged(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, asProcess(t)+byHost+noWarm)
	l.Serve()
	state, outside := l.Claim("acme"), t.TempDir()
	want(t, l.put("acme", "both.txt", "old"), ok(""))
	want(t, l.put("acme", "one.txt", "old"), ok(""))
	l.Do("tenant", "export", "acme", outside)
	want(t, l.put("acme", "both.txt", "the tenant's"), ok(""))
	writeFile(t, outside, "both.txt", "the operator's")
	writeFile(t, outside, "one.txt", "the operator's")

	report := l.Do("tenant", "import", "acme", outside)
	beside, _ := filepath.Glob(filepath.Join(state, "*.conflict-*.txt"))
	want(t, len(beside), 1)
	contains(t, report, filepath.Base(beside[0]))
	want(t, l.read("acme", filepath.Base(beside[0])), ok("the operator's"))
	want(t, l.read("acme", "both.txt"), ok("the tenant's"))
	want(t, l.read("acme", "one.txt"), ok("the operator's"))

	l.Do("tenant", "import", "acme", outside, "--overwrite")
	want(t, l.read("acme", "both.txt"), ok("the operator's"))
}

func TestWrongArgumentsToStateCommandsChangeNothing(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, asProcess(t)+byHost+noWarm)
	l.Serve()
	l.Claim("acme")
	dir := t.TempDir()
	text, empty := writeFile(t, dir, "notes.txt", "no archive"), writeFile(t, dir, "empty.tar", "")
	before := readTree(t, dir)
	for complaint, args := range map[string][]string{
		"nothing is written over": {"tenant", "export", "acme", dir},
		"empty.tar exists":        {"tenant", "export", "acme", empty},
		"not a kind of archive":   {"tenant", "export", "acme", dir + "/acme.zip"},
		"there is no directory":   {"tenant", "export", "acme", dir + "/missing/acme.tar"},
		"no such snapshot":        {"tenant", "export", "acme", dir + "/out", "--snapshot", "latest"},
		"no such tenant":          {"tenant", "export", "typo", dir + "/out"},
		"not a .tar or .tar.gz":   {"tenant", "import", "typo", text},
		"it is empty":             {"tenant", "import", "typo", empty},
		"no such file":            {"tenant", "import", "typo", dir + "/missing"},
		"restore TENANT SNAPSHOT": {"tenant", "restore", "acme"},
		"is not a duration":       {"cache", "pin", "acme", "--for", "24"},
		"a time above 0":          {"cache", "pin", "acme", "--for", "0s"},
	} {
		l.fails(args, complaint)
	}
	wantTree(t, readTree(t, dir), before)
	want(t, len(l.snapshots("acme")), 0)
	want(t, l.API(http.MethodGet, "/api/v1/tenants/typo/status", "").Status, http.StatusNotFound)
	contains(t, l.Do("cache", "list", "--json"), `"pinned":false`)
}
