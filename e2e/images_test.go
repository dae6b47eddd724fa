package e2e

import (
	"path/filepath"
	"testing"

	"dormouse/internal/testenv"
)

// The images of real applications are made of Debian's packages, as installed here.

const accounts = "root:x:0:0::/:/bin/sh\npostgres:x:999:999::/tmp:/bin/sh\n"

func appImage(t *testing.T) string {
	t.Helper()
	return suite.Image(t, suite.AppImage(t))
}

func nginxImage(t *testing.T) string {
	t.Helper()
	return suite.Image(t, testenv.Image{
		Name: "nginx",
		Copy: map[string]string{"/nginx": testenv.Program(t, "nginx")},
		Write: map[string]string{
			"/etc/passwd": accounts, "/etc/group": "root:x:0:\n", "/var/lib/nginx/.keep": "",
			"/www/index.html": `<title>Wiki</title><script src="/app.js"></script><h1>Served by nginx</h1>`,
			"/www/app.js":     `document.title += " with its script"`,
			"/nginx.conf": `daemon off; user root; pid /nginx.pid; events {}
				http { access_log off; server { listen 80; root /www; } }`,
		},
		Changes: []string{`CMD ["/nginx", "-e", "stderr", "-c", "/nginx.conf"]`, "EXPOSE 80"},
	})
}

func postgresImage(t *testing.T) string {
	t.Helper()
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/postgres")
	if len(found) == 0 {
		testenv.Missing(t, "Debian's postgresql package")
	}
	root := filepath.Dir(filepath.Dir(found[0]))
	files := map[string]string{"/bin/sh": "/bin/sh"}
	for _, name := range []string{
		root + "/bin/postgres", root + "/bin/initdb", root + "/lib/plpgsql.so", root + "/lib/dict_snowball.so",
		"/usr/share/postgresql/" + filepath.Base(root), "/usr/share/zoneinfo/UTC",
	} {
		files[name] = name
	}
	return suite.Image(t, testenv.Image{
		Name: "postgres",
		Copy: files,
		Write: map[string]string{"/etc/passwd": accounts, "/tmp/run": `
			[ -d /tmp/db ] || { initdb --no-sync --auth trust /tmp/db && echo host all all all trust >>/tmp/db/pg_hba.conf; }
			exec postgres -D /tmp/db -h '*' -k /tmp -c fsync=off`},
		Changes: []string{`CMD ["/bin/sh", "/tmp/run"]`, "USER postgres", "ENV PATH=" + root + "/bin", "EXPOSE 5432"},
	})
}

func dnsImage(t *testing.T) string {
	t.Helper()
	return suite.Image(t, testenv.Image{
		Name:    "dns",
		Copy:    map[string]string{"/dnsmasq": testenv.Program(t, "dnsmasq"), "/bin/sh": "/bin/sh", "/bin/sleep": "/bin/sleep"},
		Write:   map[string]string{"/etc/passwd": accounts},
		Changes: []string{"EXPOSE 53/udp"},
	})
}

// dnsCommand binds its port well after the container has started.
const dnsCommand = "/bin/sleep 2; exec /dnsmasq --no-daemon --user=root --no-resolv --no-hosts --address=/dormouse.test/192.0.2.7"

func redisImage(t *testing.T) string {
	t.Helper()
	return suite.Image(t, testenv.Image{
		Name: "redis",
		Copy: map[string]string{"/redis-server": testenv.Program(t, "redis-server"), "/redis-cli": testenv.Program(t, "redis-cli")},
		Changes: []string{
			`CMD ["/redis-server", "--protected-mode", "no", "--appendonly", "yes"]`, "WORKDIR /data", "EXPOSE 6379",
			`HEALTHCHECK --interval=1h CMD ["/redis-cli", "-e", "ping"]`,
		},
	})
}

// sshImage lets one key in, as the user guest.
func sshImage(t *testing.T, hostKey, userKey string) string {
	t.Helper()
	files := map[string]string{"/sshd": testenv.Program(t, "sshd"), "/bin/sh": "/bin/sh", "/bin/cat": "/bin/cat"}
	parts, _ := filepath.Glob("/usr/lib/openssh/sshd-*") // since OpenSSH 9.8
	for _, part := range parts {
		files[part] = part
	}
	image := testenv.Image{
		Name: testenv.Unique("ssh"), // the keys differ at each run
		Copy: files,
		Write: map[string]string{
			"/etc/passwd": "guest:x:1000:1000::/:/bin/sh\n", "/host_key": hostKey, "/authorized_keys": userKey,
			"/sshd_config": "Port 2222\nHostKey /host_key\nAuthorizedKeysFile /authorized_keys\nStrictModes no\nPidFile none\n",
		},
		Changes: []string{`CMD ["/sshd", "-D", "-e", "-f", "/sshd_config"]`, "USER 1000"},
	}
	return suite.Image(t, image)
}

// dormouseImage is the last stage of the Dockerfile.
func dormouseImage(t *testing.T) string {
	t.Helper()
	return suite.Image(t, testenv.Image{
		Name:    "dormouse",
		Copy:    map[string]string{"/usr/local/bin/dormouse": suite.Dormouse(t)},
		Changes: []string{`ENTRYPOINT ["/usr/local/bin/dormouse"]`, `CMD ["serve"]`},
	})
}
