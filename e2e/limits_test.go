package e2e

import (
	"archive/tar"
	"bufio"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"dormouse/internal/testenv"
)

var millions = flag.Bool("millions", false, "also pass the limits that take up to a million files")

// capMemory has the kernel refuse the server and its commands more memory than that. Go then ends the program.
func capMemory(s *testenv.Server, mebibytes int) {
	s.Prefix = []string{"sh", "-c", fmt.Sprintf(`ulimit -d %d && exec "$@"`, mebibytes<<10), "sh"}
}

func connect(t *testing.T, network, address string) net.Conn {
	t.Helper()
	conn, err := net.Dial(network, address)
	testenv.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	testenv.Check(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	return conn
}

func responseOn(conn net.Conn) string {
	res, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return err.Error()
	}
	defer res.Body.Close()
	body, _ := io.ReadAll(res.Body) // what did come is what is checked
	return res.Status + " " + string(body)
}

func bearer(t *testing.T, s *testenv.Server) string {
	t.Helper()
	token, err := os.ReadFile(s.Data("admin.token"))
	testenv.Check(t, err)
	return "Host: a\r\nAuthorization: Bearer " + strings.TrimSpace(string(token)) + "\r\n"
}

func TestEndlessInputIsRefusedWithinACapOnMemory(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, asProcess(t)+byHost+"pool: {min_size: 0}")
	capMemory(l.Server.Server, 256)
	l.Serve()
	l.Claim("acme")
	token := bearer(t, l.Server.Server)
	const terabyte = "Content-Length: 1000000000000\r\n\r\n"
	for _, c := range []struct{ address, head, filler, want string }{
		{l.HTTP, "GET /", "a", "431"},
		{l.HTTP, "GET / HTTP/1.1\r\n", "A: b\r\n", "431"},
		{l.Admin, "GET / HTTP/1.1\r\n", "A: b\r\n", "431"},
		{l.Admin, "POST /api/v1/tenants/acme/exec HTTP/1.1\r\nHost: a\r\n" + terabyte, "[", "401"},
		{l.Admin, "POST /api/v1/tenants/acme/exec HTTP/1.1\r\n" + token + terabyte, "[", "the body may have 1048576 bytes at most"},
		{l.Admin, "PUT /api/v1/tenants/acme/files/a HTTP/1.1\r\n" + token + terabyte, "a", "a file may have 4 GiB at most"},
		{l.Admin, "PUT /api/v1/tenants/acme/import HTTP/1.1\r\n" + token + terabyte, "a", "bad_archive"},
	} {
		conn := connect(t, "tcp", c.address)
		go func() {
			for _, err := io.WriteString(conn, c.head); err == nil; {
				_, err = io.WriteString(conn, strings.Repeat(c.filler, 10_000))
			}
		}()
		contains(t, responseOn(conn), c.want)
	}

	out := l.Do("tenant", "exec", "acme", "--", "sh", "-c", "yes | head -c 300000000")
	contains(t, out[1<<20:], "the output was cut short")

	capMemory(l.Server.Server, 512)
	aliases := "x-0: &a0 x\n"
	for i := range 9 {
		aliases += fmt.Sprintf("x-%d: &a%[1]d [%s]\n", i+1, strings.Repeat(fmt.Sprintf("*a%d,", i), 9))
	}
	for text, want := range map[string]string{
		aliases: "once aliases are expanded",
		"x-a: &a " + strings.Repeat("1.1.1.1 ", 200_000) + "\ntrusted_proxies: [" + strings.Repeat("*a,", 50_000) + "]": "once aliases are expanded",
		"x-a: {" + strings.Repeat("a,", 2_000_000) + "}":                                                                "too many values",
		"x-a: {" + strings.Repeat("a,", 399_000) + "}":                                                                  "more than 200000 values",
		strings.Repeat("[", 100_000):                                                                                    "depth",
		strings.Repeat("#", 5<<20):                                                                                      "larger than 4 MiB",
	} {
		out, _ := l.Try("check", writeFile(t, t.TempDir(), "dormouse.yaml", text))
		contains(t, out[:min(len(out), 1000)], want)
	}
	want(t, l.Get("acme.notes.example.com"), ok("GET / "))
}

func TestCrowdsAreTurnedAwayWithinACapOnMemory(t *testing.T) {
	t.Parallel()
	echo, err := net.ListenPacket("udp", "127.0.0.1:0")
	testenv.Check(t, err)
	defer echo.Close()
	go func() {
		datagram := make([]byte, 8)
		for n, from, err := echo.ReadFrom(datagram); err == nil; n, from, err = echo.ReadFrom(datagram) {
			_, _ = echo.WriteTo(datagram[:n], from) // the client misses it
		}
	}()
	flows := testenv.FreePort(t)
	s := suite.NewServer(t, fmt.Sprintf(`services:
  late: {command: [sleep, "600"], routes: {late: {port: %d}}}
  echo: {command: [sleep, "600"], routes: {echo: {scheme: udp, bind: 127.0.0.1, port: "%d:%d", max_silence: 1h}}}
`, testenv.FreePort(t), flows, echo.LocalAddr().(*net.UDPAddr).Port))
	endWithTest(t, s, "late")
	endWithTest(t, s, "echo")
	capMemory(s, 512)
	s.Serve("--drain-timeout", "0")

	for range 4096 {
		fmt.Fprint(connect(t, "tcp", s.HTTP), "GET / HTTP/1.1\r\nHost: late\r\n\r\n")
	}
	s.AwaitMetric(`held_requests{service="late"} 4096`)
	want(t, s.Get("late"), testenv.Answer{Status: http.StatusServiceUnavailable, Body: "This site is waking up. Try again in a moment.\n"})

	for range 2048 + 100 {
		flow := connect(t, "udp", fmt.Sprint("127.0.0.1:", flows))
		fmt.Fprint(flow, "a")
		_, err := flow.Read(make([]byte, 1))
		testenv.Check(t, err)
	}
	s.AwaitMetric(`leases{service="echo"} 2048`)
}

func TestMillionsOfFilesAreRefusedWithinACapOnMemory(t *testing.T) {
	if !*millions {
		t.Skip("it takes a minute or two; run it with -millions")
	}
	l := newTenantServer(t, asProcess(t)+"pool: {min_size: 0}\nsync: {policy: {interval: 0}}")
	capMemory(l.Server.Server, 1024)
	l.Serve()
	dir := l.Claim("acme")

	conn := connect(t, "tcp", l.Admin)
	go func() {
		out := bufio.NewWriter(conn)
		fmt.Fprintf(out, "PUT /api/v1/tenants/acme/import HTTP/1.1\r\n%sContent-Length: 1000000000000\r\n\r\n", bearer(t, l.Server.Server))
		for w, err := tar.NewWriter(out), error(nil); err == nil; {
			err = w.WriteHeader(&tar.Header{Name: "a", Typeflag: tar.TypeFifo})
		}
	}()
	contains(t, responseOn(conn), "more than 1000000 entries")

	var first string
	for i := range 1_000_001 {
		// Further names cost no inodes. A file of ext4 can have 65,000.
		if name := fmt.Sprint(i); i%50_000 == 0 {
			first = writeFile(t, dir, name, "")
		} else {
			testenv.Check(t, os.Link(first, filepath.Join(dir, name)))
		}
	}
	contains(t, l.API(http.MethodGet, "/api/v1/tenants/acme/files", "").Body, "more than 100000 entries")
	contains(t, l.API(http.MethodPost, "/api/v1/tenants/acme/sync", "").Body, "1000000 paths")
}
