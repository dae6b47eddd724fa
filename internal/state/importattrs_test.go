package state

import (
	"archive/tar"
	"bytes"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"dormouse/config"
	"dormouse/internal/state/disk"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/testenv"
)

// importHeaders imports entries without content into ann's state.
func (s *installation) importHeaders(overwrite bool, headers ...tar.Header) (ImportResult, error) {
	var stream bytes.Buffer
	w := tar.NewWriter(&stream)
	for _, h := range headers {
		s.ok(w.WriteHeader(&h))
	}
	s.ok(w.Close())
	return s.Import(s.ctx(), key("ann"), &stream, overwrite)
}

func (s *installation) accessAt(path string) access {
	info, err := os.Lstat(path)
	s.ok(err)
	return accessOf(info)
}

func needRoot(t *testing.T) {
	t.Helper()
	if os.Geteuid() != 0 {
		testenv.Missing(t, "root, to set owners")
	}
}

func TestImportOfMoreFilesLeavesTheStateDirectoryAsItIs(t *testing.T) {
	bubble(t, func(s *installation) {
		dir := s.claim("ann", "dir/own=1")
		before := []access{s.accessAt(dir), s.accessAt(dir + "/dir")}
		s.ok(errOf(s.importHeaders(true, tar.Header{Name: "./", Mode: 0o700}, tar.Header{Name: "./dir/", Mode: 0o700})))
		same(s.t, []access{s.accessAt(dir), s.accessAt(dir + "/dir")}, before)
	})
}

func TestImportedStateBelongsToAContainerThatHasAUser(t *testing.T) {
	needRoot(t)
	bubble(t, func(s *installation) {
		s.ok(errOf(s.importHeaders(false, tar.Header{Name: "./", Mode: 0o700}, tar.Header{Name: "file", Mode: 0o600, Uid: 5})))
		prepared, err := s.Prepare(s.ctx(), key("ann"))
		s.ok(err)
		defer prepared.Close()
		volumes := []config.Volume{{Name: config.StateVolume}}
		dirs, err := s.Local.MakeVolumes("one", volumes)
		dir := dirs[config.StateVolume]
		check(s.t, err, os.Chown(dir, 70, 71))
		s.ok(prepared.MoveIn(s.ctx(), "one", ownerOf("ann"), volumes, &s.app))
		same(s.t, []access{s.accessAt(dir), s.accessAt(dir + "/file")}, []access{{Mode: fs.ModeDir | 0o700, UID: 70, GID: 71}, {Mode: 0o600, UID: 70, GID: 71}})
	})
}

func TestArchiveThatIsNoExportPlantsNoPrivilegedProgram(t *testing.T) {
	needRoot(t)
	bubble(t, func(s *installation) {
		capability := "\x01\x00\x00\x02\x80" + strings.Repeat("\x00", 15)
		result, err := s.importHeaders(false, tar.Header{
			Name: "shell", Mode: 0o6755, PAXRecords: map[string]string{"SCHILY.xattr.security.capability": capability, "SCHILY.xattr.user.id": "7"},
		})
		s.ok(err)
		same(s.t, result, ImportResult{Written: 1, Unprivileged: 1})
		same(s.t, s.accessAt(s.dir("ann")+"/shell").Mode, 0o755)
		same(s.t, testenv.Xattrs(s.t, s.dir("ann")), map[string]string{"shell user.id": "7"})
	})
}

func TestRootAttributesThatCannotBeSetFailTheImportAndNoClaim(t *testing.T) {
	needRoot(t)
	bubble(t, func(s *installation) {
		root := tar.Header{Name: "./", Mode: 0o700, PAXRecords: map[string]string{"SCHILY.xattr.system.posix_acl_access": "nonsense"}}
		s.wantError(errOf(s.importHeaders(false, root)), syscall.EOPNOTSUPP)
		s.claim("ann")
	})
}

func TestOverwritingWithAnExportBringsBackAttributesAndLeaksNoDefaultACL(t *testing.T) {
	bubble(t, func(s *installation) {
		dir := s.claim("ann", "dir/file=1", "dir/bare=2")
		want := addXattrs(s.t, dir)
		var stream bytes.Buffer
		s.ok(s.Export(s.ctx(), key("ann"), "", func(snapshot.Summary) io.Writer { return &stream }))
		testenv.SetXattr(s.t, dir+"/dir/file", "user.later", "1")
		testenv.SetACL(s.t, dir+"/dir", "u:99:rwx")
		s.ok(os.Remove(dir + "/dir/bare"))
		s.ok(errOf(s.Import(s.ctx(), key("ann"), &stream, true)))
		same(s.t, testenv.Xattrs(s.t, dir), want)
	})
}

func TestWrittenFileKeepsTheAttributesOfTheOneItReplaces(t *testing.T) {
	f, dir := openFiles(t)
	testenv.SetXattr(t, put(t, dir, "file=old")+"/file", "user.id", "7")
	testenv.SetACL(t, dir+"/file", "u:70:rw")
	want := testenv.Xattrs(t, dir)
	check(t, errOf(f.Write("file", strings.NewReader("new"))))
	same(t, testenv.Xattrs(t, dir), want)
}

func TestImportNeedsRoomForDataAndNotForZeros(t *testing.T) {
	t.Parallel()
	const disk = 32 << 20
	s := newInstallation(t, t, testenv.Tmpfs(t, disk), openStore(t), &bucket{})
	s.start()
	defer s.Close()
	s.mustImport("ann", "image="+strings.Repeat("\x00", 2*disk)+"end")
	s.wantError(errOf(s.tryImport("ann", "dense="+strings.Repeat("x", disk))), syscall.ENOSPC)
	left, err := dirNames(s.dir("ann"))
	s.ok(err)
	same(t, left, []string{"image"})
}

func TestOrdinaryUserImportsReadOnlyPathsWithTheirAttributes(t *testing.T) {
	if os.Geteuid() == 0 {
		t.Parallel()
		again := exec.CommandContext(t.Context(), "/proc/self/exe", "-test.run=^"+t.Name()+"$")
		again.Dir, again.SysProcAttr = "/", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
		if out, err := again.CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		return
	}
	bubble(t, func(s *installation) {
		defer func() { s.ok(disk.RemoveAll(s.Local.ContainerDir(""))) }()
		dir := s.claim("ann", "dir/file=1", "dir/bare=2")
		addXattrs(s.t, dir)
		check(s.t, os.Chmod(dir+"/dir/file", 0o440), os.Chmod(dir+"/dir", 0o550), os.Chmod(dir, 0o770))
		want := testenv.Xattrs(s.t, dir)
		var stream bytes.Buffer
		s.ok(s.Export(s.ctx(), key("ann"), "", func(snapshot.Summary) io.Writer { return &stream }))
		s.ok(errOf(s.Import(s.ctx(), key("bob"), &stream, false)))
		imported := s.claim("bob")
		same(s.t, testenv.Xattrs(s.t, imported), want)
		for _, name := range []string{"", "/dir", "/dir/file"} {
			same(s.t, s.accessAt(imported+name), s.accessAt(dir+name))
		}
	})
}
