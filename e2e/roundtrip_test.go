package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"dormouse/internal/testenv"
)

// pipe runs "tenant export from - | tenant import to -".
func (l *tenantServer) pipe(from, to string) {
	l.t.Helper()
	export, load := l.Command("tenant", "export", from, "-"), l.Command("tenant", "import", to, "-")
	stream, err := export.StdoutPipe()
	testenv.Check(l.t, err)
	load.Stdin = stream
	testenv.Check(l.t, export.Start())
	out, err := load.CombinedOutput()
	stream.Close()
	if err := errors.Join(err, export.Wait()); err != nil {
		l.t.Fatalf("%v: %s", err, out)
	}
}

// hugeFile is larger than any disk that the test runs on.
const hugeFile = 4 << 40

// writeOneOfEverything fills a state directory with all that a snapshot keeps.
func writeOneOfEverything(t *testing.T, dir string) {
	t.Helper()
	testenv.Check(t, os.MkdirAll(dir+"/shared/empty", 0o750))
	odd := writeFile(t, dir, "shared/caf\xe9", "a name that is not UTF-8")
	program := writeFile(t, dir, "program", "#!/bin/sh")
	writeFile(t, dir, "shared/bare", "has no ACL, unlike its directory")
	huge, err := os.Create(dir + "/huge\xff")
	testenv.Check(t, err)
	_, err = huge.WriteAt([]byte("middle"), hugeFile/2)
	testenv.Check(t, errors.Join(err, huge.Truncate(hugeFile), huge.Close(),
		os.Link(odd, dir+"/twin"), os.Symlink("absent", dir+"/link"),
		os.Chown(dir, 70, 71), os.Chown(odd, 72, 73), os.Lchown(dir+"/link", 74, 75), os.Chown(dir+"/shared", 0, 76),
		syscall.Chmod(dir, 0o2750), syscall.Chmod(dir+"/shared", 0o3770), syscall.Chmod(program, 0o4755)))
	testenv.SetXattr(t, dir, "user.root", "\xff\x00")
	testenv.SetXattr(t, odd, "user.a=b%3D", "\x00\n\xfe")
	testenv.SetXattr(t, huge.Name(), "user.empty", "")
	testenv.SetACL(t, dir, "d:u:80:rwx")
	testenv.SetACL(t, dir+"/shared", "u:81:rx,d:g:82:r")
	testenv.SetACL(t, odd, "u:83:rw")
	testenv.Run(t, testenv.Program(t, "setcap"), "cap_net_bind_service=ep", program)
}

// describeAll is like readTree, with the directory itself and without reading holes.
func describeAll(t *testing.T, dir string) tree {
	t.Helper()
	found := tree(testenv.Xattrs(t, dir))
	testenv.Check(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		testenv.Check(t, err)
		stat := info.Sys().(*syscall.Stat_t)
		about := fmt.Sprintf("%s %d:%d", info.Mode(), stat.Uid, stat.Gid)
		if path != dir {
			target, _ := os.Readlink(path)
			about += fmt.Sprintf(" %d %s", info.ModTime().UnixNano(), target)
		}
		if info.Mode().IsRegular() {
			file, err := os.Open(path)
			testenv.Check(t, err)
			defer file.Close()
			middle := make([]byte, 64)
			n, _ := file.ReadAt(middle, info.Size()/2)
			about += fmt.Sprintf(" %d bytes in %d MiB, %d names: %q", info.Size(), stat.Blocks*512/mib, stat.Nlink, middle[:n])
		}
		found["."+path[len(dir):]] = about
		return nil
	}))
	return found
}

func TestExportAndImportKeepAllThatASnapshotDoes(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 {
		testenv.Missing(t, "root, to set owners")
	}
	l := newTenantServer(t, asProcess(t)+byHost+noWarm)
	l.Serve()
	source := l.Claim("acme")
	writeOneOfEverything(t, source)
	all := describeAll(t, source)
	l.Release("acme")
	l.evict("acme")
	l.setCapacity("")
	wantTree(t, describeAll(t, l.Claim("acme")), all)

	live := l.Claim("live")
	l.pipe("acme", "live")
	wantTree(t, describeAll(t, live), all)
	l.pipe("acme", "piped")
	wantTree(t, describeAll(t, l.Claim("piped")), all)

	out := t.TempDir()
	for tenant, target := range map[string]string{"directory": out + "/dir", "tar": out + "/acme.tar"} {
		l.Do("tenant", "export", "acme", target)
		l.Do("tenant", "import", tenant, target)
		wantTree(t, describeAll(t, l.Claim(tenant)), all)
	}
	exported := describeAll(t, out+"/dir")
	want(t, exported["program security.capability"], "")
	want(t, strings.Fields(exported["./program"])[0], "-rwxr-xr-x")

	unpacked := t.TempDir()
	testenv.Run(t, "tar", "--xattrs", "--xattrs-include=*", "--acls", "--numeric-owner", "-xpf", out+"/acme.tar", "-C", unpacked)
	wantTree(t, describeAll(t, unpacked), all)
}

func TestPostgreSQLStartsFromAnImportedExport(t *testing.T) {
	t.Parallel()
	testenv.NeedDocker(t)
	l := newTenantServer(t, "image: "+postgresImage(t)+"\n"+noWarm+`sleep: {stop_signal: INT}
command: [/bin/sh, -c, "[ -f /state/PG_VERSION ] || initdb --no-sync --auth trust /state; exec postgres -D /state -h '*' -k /comm -c fsync=off"]`)
	l.Serve()
	query := func(tenant, sql string) (result string) {
		sockets := filepath.Join(filepath.Dir(l.Claim(tenant)), "comm")
		testenv.Eventually(t, "PostgreSQL of "+tenant+" answers", func() bool {
			// By way of the working directory, since the path is too long for a socket's.
			psql := exec.Command(testenv.Program(t, "psql"), "-XAtq", "-h", "/proc/self/cwd", "-U", "postgres", "-c", sql)
			psql.Dir = sockets
			out, err := psql.Output()
			result = strings.TrimSpace(string(out))
			return err == nil
		})
		return result
	}
	query("a", "create table kept as select 42 as n")
	l.Release("a")
	l.pipe("a", "b")
	want(t, query("b", "select n from kept"), "42")
}
