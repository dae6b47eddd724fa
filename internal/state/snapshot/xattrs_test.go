package snapshot

import (
	"bufio"
	"bytes"
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"dormouse/internal/testenv"
)

func TestChangeOfAnAttributeAloneIsAChange(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	n.write("dir/file", prose(1, 100))
	check(t, os.Link(n.path("dir/file"), n.path("twin")))
	n.snapshot()
	for _, change := range []func(){
		func() { testenv.SetXattr(t, n.path("twin"), "user.id", "") },
		func() { testenv.SetXattr(t, n.path("dir/file"), "user.id", string(noise(1, 1000))) },
		func() { testenv.SetACL(t, n.path("dir"), "d:u:70:rwx") },
		func() { check(t, unix.Removexattr(n.path("dir/file"), "user.id")) },
	} {
		n.waitForNextTick()
		equal(t, "changes before", n.changes(), 0)
		change()
		equal(t, "changes after", n.changes(), 1)
		equal(t, "changed", n.snapshot(), true)
		n.verify()
		equal(t, "attributes", testenv.Xattrs(t, n.restore("")), testenv.Xattrs(t, n.src.Dir))
	}
	equal(t, "packs", len(n.keys(packFolder)), 1)
}

func TestAttributesAreThoseOfTheFrozenInstant(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	n.write("quiet", prose(1, 100))
	n.keepBusy()
	setAll := func(value string) {
		testenv.SetXattr(t, n.path("busy"), "user.id", value)
		testenv.SetXattr(t, n.path("quiet"), "user.id", value)
	}
	setAll("before")
	n.src.Freeze = func(_ context.Context, whileFrozen func() error) error {
		setAll("frozen")
		defer setAll("after")
		return whileFrozen()
	}
	n.snapshot()
	equal(t, "attributes", testenv.Xattrs(t, n.restore("")), map[string]string{"busy user.id": "frozen", "quiet user.id": "frozen"})
}

func TestStampOfAnEarlierVersionDoesNotVouchForAttributes(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	n.write("file", prose(1, 100))
	testenv.SetXattr(t, n.path("file"), "user.id", "7")
	n.snapshot()
	n.waitForNextTick()
	path := filepath.Join(t.TempDir(), "index")
	changesAfterReading := func() int {
		check(t, n.index.Write(path))
		x, err := ReadIndex(path)
		check(t, err)
		changes, err := x.Changes(t.Context(), n.src)
		check(t, err)
		return changes
	}
	equal(t, "changes", changesAfterReading(), 0)
	n.index.entries[0].xattrs, n.index.entries[0].xattrsTrusted = "", false
	equal(t, "the format", n.index.manifestFormat(), 1)
	equal(t, "changes", changesAfterReading(), 1)
}

func TestRestoreInheritsNoDefaultACL(t *testing.T) {
	t.Parallel()
	n, parent := newTenant(t), t.TempDir()
	n.write("dir/file", nil)
	n.snapshot()
	testenv.SetACL(t, parent, "d:u:70:rwx")
	check(t, n.repo.Restore(t.Context(), n.index, parent+"/restored", nil))
	equal(t, "attributes", testenv.Xattrs(t, parent+"/restored"), map[string]string{})
}

func TestFilesystemThatRefusesAttributesFailsTheRestore(t *testing.T) {
	t.Parallel()
	n, ramfs := newTenant(t), testenv.Ramfs(t)
	n.write("file", nil)
	n.snapshot()
	check(t, n.repo.Restore(t.Context(), n.index, ramfs+"/plain", nil))
	testenv.SetXattr(t, n.path("file"), "user.id", "7")
	n.snapshot()
	err := n.repo.Restore(t.Context(), n.index, ramfs+"/refused", nil)
	for _, part := range []string{`"file"`, `"user.id"`, "use a filesystem that has"} {
		mentions(t, err, part)
	}
}

func TestLabelsOfTheMachineAreLeftOut(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	n.src.Dir = testenv.XFS(t) // which lists each ACL under a second name
	n.write("file", nil)
	check(t, os.Symlink("file", n.path("link")))
	testenv.SetACL(t, n.path("file"), "u:70:r")
	testenv.SetXattr(t, n.path("file"), "security.SMACK64", "label")
	testenv.SetXattr(t, n.path("link"), "trusted.mark", "1")
	n.snapshot()
	var names []string
	for name := range testenv.Xattrs(t, n.restore("")) {
		names = append(names, name)
	}
	slices.Sort(names)
	equal(t, "attributes", names, []string{"file system.posix_acl_access", "link trusted.mark"})
}

func TestUnsoundAttributesAreRefused(t *testing.T) {
	t.Parallel()
	entries, _ := bodies() // five, of which the fourth is a hard link
	parse := func(fields ...any) error {
		body := bufio.NewReader(bytes.NewReader(record(entries, record(fields...))))
		_, err := parseBody(body, manifestFront{format: xattrManifest, packs: []*pack{{name: objectName(0), size: 100}}})
		return err
	}
	set := func(texts ...any) string { return string(record(texts...)) }
	sound := set("user.a", "", "user.b", "1")
	check(t, parse(sound, 2, 0, sound, 3, sound))
	for name, err := range map[string]error{
		"missing":           parse(),
		"past the last":     parse("", 2, 4, sound, 0, sound),
		"on a hard link":    parse("", 1, 3, sound),
		"out of order":      parse(set("user.b", "", "user.a", ""), 0),
		"cut short":         parse(sound[:len(sound)-1], 0),
		"a machine's label": parse(set("security.selinux", "x"), 0),
		"a NUL":             parse(set("user.\x00", ""), 0),
		"a long value":      parse(set("user.a", strings.Repeat("x", 64<<10+1)), 0),
	} {
		if err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
}
