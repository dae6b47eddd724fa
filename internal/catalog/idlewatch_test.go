package catalog

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/internal/filewatch"
	"dormouse/internal/testenv"
	"dormouse/provider"
)

// watching is a running container that sleeps after a minute without a write under target.
func watching(target string, mounts ...provider.Mount) provider.Container {
	c := withState(provider.Running, portless(container("a", routeless, "proxy.idle_timeout=1m", "proxy.idle_watch="+target)))
	c.Mounts = mounts
	return c
}

func (r *fixture) write(file string) { r.written.Store(file, time.Now()) }

func (r *fixture) watchDir(_ context.Context, dir string) func() time.Time {
	return func() (last time.Time) {
		for file, at := range r.written.Range {
			if strings.HasPrefix(file.(string), dir+"/") && at.(time.Time).After(last) {
				last = at.(time.Time)
			}
		}
		return last
	}
}

func TestDirectoryOnDiskIsWatchedUntilTheServiceSleeps(t *testing.T) {
	dir, files := t.TempDir(), filewatch.New(slog.New(slog.DiscardHandler))
	file, written := filepath.Join(dir, "file"), time.Unix(2e8, 0)
	testenv.Check(t, os.WriteFile(file, nil, 0o600))
	testenv.Check(t, errors.Join(os.Chtimes(file, written, written), os.Chtimes(dir, time.Unix(1, 0), time.Unix(1, 0))))
	awake, sleep := context.WithCancel(t.Context())
	same(t, WatchDirsWith(files)(awake, dir)(), written)
	sleep()
	files.Wait() // for ever, if the watch were left open
}

func TestServiceSleepsOneTimeoutAfterTheLastWriteUnderItsWatch(t *testing.T) {
	for name, tc := range map[string]struct {
		target, file string
		counts       bool
	}{
		"the mount":          {"/data/", "outer/new/file", true},
		"a part of it":       {"/data/sub", "outer/sub/file", true},
		"beside that part":   {"/data/sub", "outer/file", false},
		"a mount further in": {"/data", "inner/file", true},
		"the closest mount":  {"/data/db", "inner/file", true},
		"what that hides":    {"/data/db", "outer/db/file", false},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				e := engineWith(watching(tc.target,
					provider.Mount{Target: "/data/db", Local: "inner"}, provider.Mount{Target: "/data", Local: "outer"}, provider.Mount{Target: "/database"}))
				r := start(t, docker(e))
				mentions(t, r.View().Faults, "")
				for range 3 {
					r.after(50 * time.Second)
					r.write(tc.file)
				}
				r.after(time.Minute - time.Millisecond)
				same(t, e.Container("a").State == provider.Running, tc.counts)
				r.after(time.Millisecond)
				same(t, e.Container("a").State, provider.Stopped)
			})
		})
	}
}

func TestWhatCannotBeWatchedIsReportedAndStaysAwake(t *testing.T) {
	for target, fault := range map[string]string{
		"/dta":        `/dta is not on a volume or a bind mount; did you mean "/data"?`,
		"/data2":      "/data2 is not on a volume",
		"/hidden/sub": "cannot see what is mounted at /hidden",
		"/data":       "cannot see what is mounted at /data/db",
	} {
		synctest.Test(t, func(t *testing.T) {
			e := engineWith(watching(target, provider.Mount{Target: "/data", Local: "outer"}, provider.Mount{Target: "/data/db"}, provider.Mount{Target: "/hidden"}),
				portless(container("b", routeless, "proxy.idle_timeout=1m", "proxy.depends_on=a")))
			r := start(t, docker(e))
			v := r.after(time.Hour)
			mentions(t, v.Faults, fault)
			same(t, e.Container("a").State, provider.Running)

			// Nor does the timeout of a dependent that has woken it apply.
			testenv.Check(t, v.Services[0].Watched.Sleep(t.Context()))
			testenv.Check(t, v.Services[1].Watched.Wake(t.Context()))
			r.after(time.Hour)
			same(t, []provider.State{e.Container("a").State, e.Container("b").State}, []provider.State{provider.Running, provider.Stopped})
		})
	}
}

func TestMountThatBecomesAccessibleIsWatchedAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := engineWith(watching("/data", provider.Mount{Target: "/data"}))
		r := start(t, docker(e))
		r.after(time.Hour)
		r.write("outer/file")
		e.Change("a", provider.StateChanged, func(c *provider.Container) { c.Mounts = []provider.Mount{{Target: "/data", Local: "outer"}} })
		mentions(t, r.after(time.Minute-time.Millisecond).Faults, "")
		same(t, e.Container("a").State, provider.Running)
		r.after(time.Millisecond)
		same(t, e.Container("a").State, provider.Stopped)
	})
}
