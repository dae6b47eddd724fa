package e2e

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"dormouse/internal/testenv"
	"dormouse/internal/testenv/s3server"
)

func TestBusySQLiteRestoresWholeFromEverySnapshot(t *testing.T) {
	t.Parallel()
	const host, freezes = "acme.notes.example.com", 4
	image := suite.Image(t, testenv.Image{
		Name: "sqliteapp", Copy: map[string]string{"/app": suite.SQLiteApp(t)}, Changes: []string{`ENTRYPOINT ["/app"]`, "EXPOSE 80"},
	})
	l := newTenantServer(t, "image: "+image+"\n"+byHost+syncTo(s3server.Start(t), "retention: 1000"))
	l.Serve()
	state := l.Claim("acme")
	want(t, exists(filepath.Join(state, "app.db-wal")), true)

	var acknowledged [3]atomic.Int64
	var done atomic.Bool
	var writers sync.WaitGroup
	stopWriting := func() {
		done.Store(true)
		writers.Wait()
	}
	defer stopWriting()
	for writer := range acknowledged {
		writers.Go(func() {
			for n := int64(1); !done.Load(); n++ {
				if got := l.Request(http.MethodPost, host, fmt.Sprintf("/%d/%d", writer, n), ""); got != ok("") {
					t.Errorf("entry %d of writer %d: %+v", n, writer, got)
					return
				}
				acknowledged[writer].Store(n)
			}
		})
	}
	// promised is, by snapshot, what each writer had been told before it began.
	promised := map[string][len(acknowledged)]int64{}
	var told [len(acknowledged)]int64
	for frozen := 0; frozen < freezes; {
		for writer := range told {
			testenv.Eventually(t, "the writers go on", func() bool { return acknowledged[writer].Load() > told[writer]+30 || t.Failed() })
		}
		for writer := range told {
			told[writer] = acknowledged[writer].Load()
		}
		synced := l.Sync("acme")
		promised[string(synced.SnapshotID)] = told
		if synced.FrozenSeconds > 0 {
			frozen++
		}
		if t.Failed() || len(promised) > 10*freezes {
			t.Fatalf("after %d snapshots, %d of them with a freeze", len(promised), frozen)
		}
	}
	stopWriting()
	want(t, len(l.snapshots("acme")), len(promised))

	for id, told := range promised {
		l.Do("tenant", "restore", "acme", id)
		var held map[int]int64
		if audit := l.Request(http.MethodGet, host, "/audit", ""); json.Unmarshal([]byte(audit.Body), &held) != nil || audit.Status != http.StatusOK {
			t.Fatalf("%s: %+v", id, audit)
		}
		for writer, n := range told {
			if held[writer] < n {
				t.Errorf("%s has %d entries of writer %d, who had been told of %d", id, held[writer], writer, n)
			}
		}
	}
}

func TestRestoreGoesBackAndCanBeUndone(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, asProcess(t)+byHost+noWarm)
	l.Serve()
	l.Claim("acme")
	contains(t, l.Do("tenant", "snapshots", "acme"), "No snapshots", "tenant sync acme")
	want(t, l.put("acme", "note", "first"), ok(""))
	first, _, _ := strings.Cut(l.Do("tenant", "sync", "acme"), ":")
	contains(t, l.Do("tenant", "sync", "acme"), "Nothing has changed", first)
	want(t, l.put("acme", "note", "second"), ok(""))
	want(t, l.put("acme", "later", "x"), ok(""))

	l.fails([]string{"tenant", "restore", "acme", "yesterday"}, "no such snapshot")
	want(t, l.read("acme", "note"), ok("second"))
	want(t, string(l.tenant("restore", "acme", first).State), "claimed")
	want(t, l.read("acme", "note"), ok("first"))
	want(t, l.read("acme", "later").Status, http.StatusNotFound)

	history := l.snapshots("acme")
	want(t, len(history), 3)
	want(t, history[0].Current, true)
	l.Do("tenant", "restore", "acme", string(history[1].ID))
	want(t, l.read("acme", "note"), ok("second"))
}

func TestOwnersAndModesSurviveARestoreFromS3(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 {
		testenv.Missing(t, "root, to give files away")
	}
	l := newTenantServer(t, onDocker(t)+"user: '999:998'\nenvironment: {PORT: 8080}\nroute: {host: '{tenant}.notes.example.com', port: 8080}\n"+noWarm+syncTo(s3server.Start(t), ""))
	l.Serve()
	state := l.Claim("acme")
	want(t, l.put("acme", "private", "secret"), ok(""))
	program, err := os.ReadFile(suite.App(t))
	testenv.Check(t, err)
	for _, file := range []struct {
		name     string
		mode     fs.FileMode
		uid, gid int
	}{
		{"bin", fs.ModeDir | 0o700, 999, 998},
		{"bin/tool", 0o700, 999, 998},
		{"shared", fs.ModeDir | fs.ModeSetgid | 0o750, 1234, 998},
		{"shared/another's", 0o600, 1234, 4321},
		{"shared/set-user-id", fs.ModeSetuid | 0o750, 1234, 998},
		{"read-only", fs.ModeDir | 0o500, 999, 998},
	} {
		path := filepath.Join(state, file.name)
		if file.mode.IsDir() {
			testenv.Check(t, os.Mkdir(path, 0o700))
		} else {
			testenv.Check(t, os.WriteFile(path, program, 0o600))
		}
		testenv.Check(t, os.Chown(path, file.uid, file.gid))
		testenv.Check(t, os.Chmod(path, file.mode))
	}
	before := readTree(t, state)
	contains(t, before["private"], "-rw------- 999:998")
	l.Release("acme")

	next := l.successor()
	wantTree(t, readTree(t, next.Claim("acme")), before)
	want(t, next.read("acme", "private"), ok("secret"))
	want(t, next.read("acme", "shared/another's").Status, http.StatusForbidden)
	want(t, next.put("acme", "new", "x"), ok(""))
	want(t, next.Do("tenant", "exec", "acme", "--", "/state/bin/tool", "say", "it runs"), "it runs")
}

func TestBurstOfFilesIsActivityAndAllInTheNextSnapshot(t *testing.T) {
	t.Parallel()
	const files, ttl = 30_000, 4 * time.Second
	l := newTenantServer(t, asProcess(t)+byHost+"pool: {min_size: 0, file_idle_ttl: "+ttl.String()+"}\n"+syncTo(s3server.Start(t), ""))
	l.Serve()
	state := l.Claim("acme")

	// With the server stopped, its queue of notifications overflows on any machine.
	testenv.Check(t, syscall.Kill(l.PID(), syscall.SIGSTOP))
	resume := func() { _ = syscall.Kill(l.PID(), syscall.SIGCONT) } // it may have ended
	defer resume()
	overdue := time.After(ttl)
	for i := range files - 1 {
		writeFile(t, state, strconv.Itoa(i), strconv.Itoa(i))
	}
	<-overdue // so that only the burst can keep the claim
	lastWrite := time.Now()
	writeFile(t, state, "last", "of which the server is never notified")
	resume()

	testenv.Eventually(t, "it is released", func() bool { return l.status("acme").State != "claimed" })
	if quiet := time.Since(lastWrite); quiet < ttl-100*time.Millisecond { // files' times come from a coarse clock
		t.Errorf("released %s after the last write", quiet)
	}
	testenv.Eventually(t, "it has a snapshot", func() bool { return len(l.snapshots("acme")) > 0 })
	want(t, l.snapshots("acme")[0].Files, files)
	archive := filepath.Join(t.TempDir(), "acme.tar")
	l.successor().Do("tenant", "export", "acme", archive)
	listed := map[string]bool{}
	for name := range strings.Lines(testenv.Run(t, "tar", "tf", archive) + "\n") {
		listed[filepath.Base(strings.TrimSpace(name))] = true
	}
	for i := range files - 1 {
		want(t, listed[strconv.Itoa(i)], true)
	}
	want(t, listed["last"], true)
}

func TestShutdownTakesASnapshotOfEachClaimAndWakesNone(t *testing.T) {
	t.Parallel()
	l := onS3(t, s3server.Start(t))
	l.Serve()
	for _, tenant := range []string{"awake", "asleep"} {
		l.Claim(tenant)
		want(t, l.put(tenant, "note", tenant), ok(""))
	}
	testenv.Eventually(t, "one sleeps", func() bool {
		_, asleep := l.Try("sleep", "asleep@notes") // not while its last request is being wound up
		return asleep
	})
	earlier := len(l.Output())
	want(t, l.Stop(syscall.SIGTERM), nil)
	want(t, strings.Contains(l.Output()[earlier:], "msg=starting"), false)

	next := l.successor()
	for _, tenant := range []string{"awake", "asleep"} {
		history := next.snapshots(tenant)
		want(t, len(history), 1)
		want(t, history[0].Reason, "shutdown")
		want(t, next.read(tenant, "note"), ok(tenant))
	}
}
