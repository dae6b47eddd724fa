// Package pg gives tests databases on a real PostgreSQL, from Debian's package.
package pg

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"

	"dormouse/internal/testenv"
)

// supervisorScript runs a server until its standard input closes, which happens however the
// test binary ends. As on most real servers, the collation does not sort by bytes.
const supervisorScript = `
trap 'cd /; rm -rf "$DIR"' EXIT
cd "$DIR"
echo "$PASSWORD" >password
"$BIN/initdb" -D data -U dormouse --pwfile password -A scram-sha-256 --no-sync \
	-E UTF8 --locale C --locale-provider icu --icu-locale en-US >log 2>&1 &&
"$BIN/pg_ctl" start -D data -l log -t 90 -s \
	-o "-h 127.0.0.1 -p $PORT -k '' -c fsync=off -c full_page_writes=off -c max_connections=500" >>log 2>&1 ||
	{ cat log; exit 1; }
exec >/dev/null 2>&1
read -r _
"$BIN/pg_ctl" stop -D data -m immediate
`

// server is the PostgreSQL server that all tests of a binary share.
var server struct {
	sync.Mutex
	url string
	// stdinWriter is the other end of the script's input. The reference keeps the garbage collector from closing it.
	stdinWriter *os.File
}

// Database returns the URL, with a password, of an empty database that lasts as long as the test.
func Database(tb testing.TB) string {
	tb.Helper()
	base, name := serverURL(tb), "test_"+strings.ToLower(rand.Text())
	Exec(tb, base+"postgres?sslmode=disable", "CREATE DATABASE "+name)
	tb.Cleanup(func() { Exec(tb, base+"postgres?sslmode=disable", "DROP DATABASE "+name+" WITH (FORCE)") })
	return base + name + "?sslmode=disable"
}

// Exec runs SQL in the database at url.
func Exec(tb testing.TB, url, sql string) {
	tb.Helper()
	ctx := context.Background() // the test's context has ended before its cleanups run
	conn, err := pgx.Connect(ctx, url)
	testenv.Check(tb, err)
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, sql)
	testenv.Check(tb, err)
}

// serverURL starts the server if need be, and returns its URL up to a database's name.
func serverURL(tb testing.TB) string {
	tb.Helper()
	server.Lock()
	defer server.Unlock()
	if server.url != "" {
		return server.url
	}
	installed, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	if len(installed) == 0 {
		testenv.Missing(tb, "the package postgresql")
	}
	dir, err := os.MkdirTemp("", "dormouse-test-postgres-") //nolint:usetesting // it outlives this test
	testenv.Check(tb, err)
	input, stdinWriter, err := os.Pipe()
	testenv.Check(tb, err)
	defer input.Close()
	password, port := rand.Text(), testenv.FreePort(tb)

	var output strings.Builder
	cmd := exec.Command("sh", "-c", supervisorScript)
	cmd.Env = []string{
		"PATH=/usr/bin:/bin", "BIN=" + filepath.Dir(installed[len(installed)-1]),
		"DIR=" + dir, "PASSWORD=" + password, fmt.Sprint("PORT=", port),
	}
	// In its own process group the script survives a Ctrl-C, and can clean up.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Credential: chownToServerUser(tb, dir)}
	failure, writer, err := os.Pipe()
	testenv.Check(tb, err)
	defer failure.Close()
	cmd.Dir, cmd.Stdin, cmd.Stdout, cmd.Stderr = dir, input, writer, writer
	testenv.Check(tb, cmd.Start())
	writer.Close()
	if _, err := failure.WriteTo(&output); err != nil || output.Len() > 0 {
		tb.Fatalf("start PostgreSQL: %v\n%s", err, &output)
	}
	server.url, server.stdinWriter = fmt.Sprintf("postgres://dormouse:%s@127.0.0.1:%d/", password, port), stdinWriter
	return server.url
}

// chownToServerUser gives dir to the user postgres and returns that user, since the
// server cannot run as root. It returns nil if the test is not run by root.
func chownToServerUser(tb testing.TB, dir string) *syscall.Credential {
	tb.Helper()
	if os.Getuid() != 0 {
		return nil
	}
	account, err := user.Lookup("postgres")
	testenv.Check(tb, err)
	uid, _ := strconv.ParseUint(account.Uid, 10, 31)
	gid, _ := strconv.ParseUint(account.Gid, 10, 31)
	testenv.Check(tb, os.Chown(dir, int(uid), int(gid)))
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
}
