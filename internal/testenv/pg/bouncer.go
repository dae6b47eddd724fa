package pg

import (
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"dormouse/internal/testenv"
)

// PoolMode says for how long PgBouncer lends a client a connection to the server.
type PoolMode string

// The modes that dormouse works with.
const (
	SessionMode     PoolMode = "session"
	TransactionMode PoolMode = "transaction"
)

// With round robin, a client's next transaction gets another connection if there is one.
const bouncerSettings = `[databases]
* = host=%s port=%s
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = scram-sha-256
auth_file = users
pool_mode = %s
default_pool_size = %d
server_round_robin = 1
`

// Bouncer starts a real PgBouncer with poolSize connections to the database
// at databaseURL, and returns the URL that leads through it.
func Bouncer(tb testing.TB, databaseURL string, mode PoolMode, poolSize int) string {
	tb.Helper()
	program := testenv.Program(tb, "pgbouncer")
	database, err := url.Parse(databaseURL)
	testenv.Check(tb, err)
	dir, err := os.MkdirTemp("", "dormouse-test-pgbouncer-") //nolint:usetesting // another user has to reach it
	testenv.Check(tb, err)
	tb.Cleanup(func() { os.RemoveAll(dir) })

	port := testenv.FreePort(tb)
	password, _ := database.User.Password()
	for name, text := range map[string]string{
		"pgbouncer.ini": fmt.Sprintf(bouncerSettings, database.Hostname(), database.Port(), port, mode, poolSize),
		"users":         fmt.Sprintf("%q %q\n", database.User.Username(), password),
	} {
		testenv.Check(tb, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
	}
	cmd := exec.Command(program, "pgbouncer.ini")
	cmd.Dir = dir
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: chownToServerUser(tb, dir)}
	daemon := testenv.StartDaemon(tb, cmd)
	tb.Cleanup(func() { _ = daemon.Stop(syscall.SIGKILL) }) // on SIGTERM, newer versions wait for their clients

	database.Host = fmt.Sprint("127.0.0.1:", port)
	testenv.Eventually(tb, "PgBouncer listens", func() bool {
		conn, err := net.Dial("tcp", database.Host)
		if err == nil {
			conn.Close()
		}
		return err == nil
	})
	return database.String()
}
