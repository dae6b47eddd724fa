package e2e

import (
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"dormouse/internal/testenv"
)

// noise does not compress, and fills any socket's buffers.
func noise(size int) []byte {
	data := make([]byte, size)
	rand.Read(data)
	return data
}

func TestPsqlNoticesNoDifference(t *testing.T) {
	h := newHost(t, "")
	c := compareContainer(h, "proxy.stop_signal=INT", 5432, postgresImage(t))
	psql := func(input string, commands ...string) visit {
		return func(t *testing.T, address string) string {
			t.Helper()
			host, port, _ := net.SplitHostPort(address)
			args := []string{"-XAtq", "-h", host, "-p", port, "-U", "postgres"}
			for _, command := range commands {
				args = append(args, "-c", command)
			}
			return transcript(t, []byte(input), "psql", args...)
		}
	}
	var rows strings.Builder
	for i := range 100_000 {
		fmt.Fprintln(&rows, i)
	}
	c.same(t, psql(rows.String(), "drop table if exists kept; create table kept (n int)", "copy kept from stdin", "listen news", "notify news, 'hello'",
		"select 1/0").without(`NOTICE: .*\n| with PID \d+`), "exit 1", `"news" with payload "hello"`, "division by zero")
	c.same(t, psql("", "copy (select * from kept order by n) to stdout"), "exit 0", digest([]byte(rows.String())))
}

func TestRedisCLINoticesNoDifference(t *testing.T) {
	h := newHost(t, "")
	c, value := compareContainer(h, "", 6379, redisImage(t)), noise(4*mib)
	redis := func(input []byte, args ...string) visit {
		return func(t *testing.T, address string) string {
			t.Helper()
			return transcript(t, input, "redis-cli", append([]string{"-u", "redis://" + address}, args...)...)
		}
	}
	c.same(t, redis(value, "-x", "set", "kept"), "exit 0\nOK")
	c.same(t, redis(nil, "get", "kept"), digest(append(value, '\n')))
	c.same(t, redis([]byte(strings.Repeat("incr n\r\n", 20_000)+"del n\r\n"), "--pipe"), "errors: 0, replies: 20001")
	c.same(t, redis([]byte("multi\nrpush list a b\nexec\nblpop none 0.1\nget list\ndel list\n")), "QUEUED\n2\n", "WRONGTYPE")
}

// In SSH the server speaks first, and the client half-closes its command's input.
func TestSSHNoticesNoDifference(t *testing.T) {
	h := newHost(t, "")
	keys := map[string]string{}
	for _, name := range []string{"host", "user"} {
		testenv.Run(t, testenv.Program(t, "ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-C", "", "-f", filepath.Join(h.Dir, name))
		for _, file := range []string{name, name + ".pub"} {
			text, err := os.ReadFile(filepath.Join(h.Dir, file))
			testenv.Check(t, err)
			keys[file] = string(text)
		}
	}
	known := writeFile(t, h.Dir, "known_hosts", "app "+keys["host.pub"])
	c, input := compareContainer(h, "", 2222, sshImage(t, keys["host"], keys["user.pub"])), noise(8*mib)
	c.same(t, func(t *testing.T, address string) string {
		t.Helper()
		return transcript(t, input, "ssh", "-F", "none", "-i", filepath.Join(h.Dir, "user"), "-o", "IdentitiesOnly=yes", "-o", "BatchMode=yes",
			"-o", "HostKeyAlias=app", "-o", "UserKnownHostsFile="+known, "ssh://guest@"+address, "cat; echo done >&2; exit 7")
	}, "exit 7\n"+digest(input)+"\ndone")
}
