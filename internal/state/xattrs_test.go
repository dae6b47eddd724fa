package state

import (
	"os"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
)

// addXattrs gives a state directory that has dir/file and dir/bare attributes of each kind, and returns them all.
func addXattrs(t *testing.T, dir string) map[string]string {
	t.Helper()
	testenv.SetXattr(t, dir, "user.root", "\xff\x00")
	testenv.SetXattr(t, dir+"/dir", "user.empty", "")
	testenv.SetXattr(t, dir+"/dir/file", "user.id=%3D\xe9", "\x00\n\xfe")
	testenv.SetACL(t, dir, "d:u:70:rwx")
	testenv.SetACL(t, dir+"/dir", "u:71:rx,d:g:72:r")
	testenv.SetACL(t, dir+"/dir/file", "u:73:rw,g:74:r")
	if os.Geteuid() == 0 {
		check(t, os.Chown(dir+"/dir/file", 75, 76))
		testenv.Run(t, testenv.Program(t, "setcap"), "cap_net_bind_service=ep", dir+"/dir/file")
		testenv.SetXattr(t, dir+"/dir/file", "trusted.mark", "1")
	}
	return testenv.Xattrs(t, dir)
}

func TestExtendedAttributesSurviveReleaseAndEviction(t *testing.T) {
	bubble(t, func(s *installation) {
		want := addXattrs(s.t, s.claim("ann", "dir/file=1", "dir/bare=2"))
		s.sync("ann")
		same(s.t, testenv.Xattrs(s.t, startInstallation(s.t, s.bucket).claim("ann")), want)

		s.release("ann")
		dir := s.claim("ann")
		same(s.t, testenv.Xattrs(s.t, dir), want)
		testenv.SetXattr(s.t, dir, "user.root", "changed")
		want[". user.root"] = "changed"
		s.release("ann")
		s.evictAll()
		same(s.t, s.isLocal("ann"), false)
		same(s.t, testenv.Xattrs(s.t, s.claim("ann")), want)
	})
}

func TestAttributesThatAnEarlierVersionLeftOutAreUploadedBeforeAnEviction(t *testing.T) {
	bubble(t, func(s *installation) {
		s.change(func(c *config.Sync) { c.OnRelease = false })
		s.claimAndRelease("ann", "file=1")
		plain := s.claimAndRelease("bob", "file=1")
		s.Close()
		testenv.SetXattr(s.t, s.dir("ann")+"/file", "user.id", "7")
		for _, tenant := range []string{"ann", "bob"} {
			check(s.t, os.WriteFile(s.Local.cacheDir(key(tenant)).path(syncedFile), []byte(s.storages.get(pool).settingsKey), 0o600))
		}

		s.bucket.makeUnreachable()
		s.start()
		s.evictAll()
		same(s.t, s.isLocal("ann"), true)
		s.bucket.clearFailures()
		advance(2 * maxRetry)
		s.evictAll()
		same(s.t, []bool{s.isLocal("ann"), s.isLocal("bob")}, []bool{false, false})
		same(s.t, testenv.Xattrs(s.t, s.claim("ann")), map[string]string{"file user.id": "7"})
		same(s.t, s.status("bob").Snapshot, string(plain))
	})
}
