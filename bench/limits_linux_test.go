package bench

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/archive"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pools"
	"dormouse/provider/process"
)

// trial is a fresh server, and what is done to it. Only the work is measured.
type trial struct {
	*testing.B
	s    *testenv.Server
	undo []func()
}

// BenchmarkGrowth gives a server each kind of input at a usual size and at ten times that. It reports
// the ratios of its processor time, and of the resident memory that the work adds at its peak: 10 is linear.
func BenchmarkGrowth(b *testing.B) {
	for _, c := range []struct {
		name    string
		usual   int
		prepare func(t *trial, size int) (work func())
	}{
		{"headers", 8 << 10, longHeaders},
		{"json", 100_000, longJSON},
		{"upload", 20 << 20, longUpload},
		{"output", 100_000, longOutput},
		{"files", 2000, func(t *trial, n int) func() { return importAndSync(t, n, 2) }},
		{"depth", 25, func(t *trial, n int) func() { return importAndSync(t, 200, n) }},
		{"yaml", 1000, func(t *trial, n int) func() { return reload(t, n, "{host: 127.0.0.1, port: %s}") }},
		{"aliases", 1000, func(t *trial, n int) func() { return reload(t, n, "*app # %s") }},
		{"held", 400, heldRequests},
		{"subscribers", 6, subscribers},
		{"flows", 200, flows},
		{"stalled", 200, stalledUploads},
	} {
		b.Run(c.name, func(b *testing.B) {
			type cost struct{ ms, mb float64 }
			at := func(size int) func() cost {
				return func() cost {
					t := &trial{B: b}
					work := c.prepare(t, size)
					defer t.end()
					time.Sleep(restBetweenRuns)
					testenv.Check(b, os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", t.s.PID()), []byte("5"), 0)) // forgets the peak
					before, spent := residentKB(b, t.s.PID()), cpuTime(b, t.s.PID())
					work()
					return cost{(cpuTime(b, t.s.PID()) - spent).Seconds() * 1000, (peakKB(b, t.s.PID()) - before) * 1024 / mb}
				}
			}
			costs := alternate(b, at(c.usual), at(10*c.usual))
			for unit, figure := range map[string]func(cost) float64{"ms": func(c cost) float64 { return c.ms }, "MB": func(c cost) float64 { return c.mb }} {
				usual, tenfold := each(costs[0], figure), each(costs[1], figure)
				b.ReportMetric(quantile(tenfold, .5), "tenfold-"+unit)
				b.ReportMetric(quantile(divide(tenfold, usual), .5), unit+"-ratio")
			}
		})
	}
}

// BenchmarkGrowthLabels is for a container with 10 routes and with 100. Its memory is all that is allocated.
func BenchmarkGrowthLabels(b *testing.B) {
	for _, count := range []int{10, 100} {
		labels := map[string]string{"proxy.*.middlewares.rate_limit.average": "10"}
		for i := range count {
			labels["proxy.aliases"] += fmt.Sprintf("site%d,", i)
			labels[fmt.Sprintf("proxy.site%d.port", i)] = "80"
		}
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if s, faults := config.FromLabels("box", labels, nil, config.DefaultSleep()); len(s.Routes) != count {
					b.Fatal(faults)
				}
			}
		})
	}
}

func (t *trial) end() {
	for _, undo := range t.undo {
		undo()
	}
	testenv.Check(t, t.s.Stop(syscall.SIGTERM))
}

func (t *trial) dial(address string) net.Conn {
	conn := dial(t.B, address)
	testenv.Check(t, conn.SetLinger(0)) // or the rounds would use up the ports
	t.undo = append(t.undo, func() { conn.Close() })
	return conn
}

// serveApp starts a server whose service leads to app, and returns the app's address.
func (t *trial) serveApp(app http.HandlerFunc, moreRoutes string) string {
	backend := httptest.NewServer(app)
	t.Cleanup(backend.Close)
	t.s = serve(t.B, leased(backend.Listener.Addr().String(), moreRoutes))
	t.Cleanup(func() { // it outlives the server
		p, err := process.New(t.s.Data("processes"), []config.Process{{Service: config.Service{Name: "app"}}})
		testenv.Check(t, err)
		testenv.Check(t, p.Stop(context.Background(), "app", "SIGKILL", 0))
	})
	return backend.Listener.Addr().String()
}

// serveTenant starts a server with one claim, acme.
func (t *trial) serveTenant() *pools.Server {
	s := pools.With(t, suite.NewServer(t, "drain_on_exit: true"), "provider: process\ncommand: [sleep, infinity]\npool: {min_size: 0, warm: created}")
	t.s = s.Serve()
	s.Claim("acme")
	return s
}

// calls returns work that makes a call about acme so many times.
func (t *trial) calls(times int, method, route, body string) func() {
	return func() {
		for range times {
			if answer := t.s.API(method, "/api/v1/tenants/acme/"+route, body); answer.Status != http.StatusOK {
				t.Fatalf("%s: %+v", route, answer)
			}
		}
	}
}

func drain(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) }

func longHeaders(t *trial, size int) func() {
	t.serveApp(drain, "")
	get(t.B, t.s, host)
	var headers strings.Builder
	for i := 0; headers.Len() < size; i++ {
		fmt.Fprintf(&headers, "\r\nHeader-%d: %050d", i, i)
	}
	conn, request := t.dial(t.s.HTTP), strings.Replace(smallRequest, "\r\n", headers.String()+"\r\n", 1)
	return func() {
		for range 200 {
			send(t.B, conn, request)
			expect(t.B, conn, http.StatusOK)
		}
	}
}

func longJSON(t *trial, size int) func() {
	t.serveTenant()
	return t.calls(50, http.MethodPost, "claim", `{"metadata": [`+strings.Repeat(`"abcdefg",`, size/10)+`0]}`)
}

func longUpload(t *trial, size int) func() {
	t.serveTenant()
	return t.calls(1, http.MethodPut, "files/a", strings.Repeat("a", size))
}

func longOutput(t *trial, size int) func() {
	t.serveTenant()
	return t.calls(20, http.MethodPost, "exec", fmt.Sprintf(`{"command": ["head", "-c", "%d", "/dev/zero"]}`, size))
}

func importAndSync(t *trial, files, depth int) func() {
	s, top := t.serveTenant(), t.TempDir()
	dir := filepath.Join(top, strings.Repeat("d/", depth-1))
	testenv.Check(t, os.MkdirAll(dir, 0o755))
	shape{files: files, size: 100}.write(t.B, dir)
	var packed bytes.Buffer
	testenv.Check(t, archive.Pack(&packed, top))
	upload := t.calls(1, http.MethodPut, "import", packed.String())
	return func() {
		upload()
		s.Sync("acme")
	}
}

// reload returns work that gives the server so many static routes, each written as route with the app's port.
func reload(t *trial, count int, route string) func() {
	port := portOf(t.serveApp(drain, ""))
	file := filepath.Join(t.s.Dir, "dormouse.yaml")
	text := bytes.NewBufferString(readFile(t.B, file) + "x-app: &app {host: 127.0.0.1, port: " + port + "}\nroutes:\n")
	for i := range count {
		fmt.Fprintf(text, "  site%d: "+route+"\n", i, port)
	}
	return func() {
		testenv.Check(t, os.WriteFile(file, text.Bytes(), 0o600))
		testenv.Check(t, syscall.Kill(t.s.PID(), syscall.SIGHUP))
		for !t.s.Exited() && t.s.Get(fmt.Sprint("site", count-1)).Status != http.StatusOK {
			time.Sleep(2 * time.Millisecond)
		}
	}
}

func heldRequests(t *trial, count int) func() {
	booted := make(chan struct{})
	t.serveApp(func(http.ResponseWriter, *http.Request) { <-booted }, "")
	return func() {
		clients := make([]net.Conn, count)
		for i := range clients {
			clients[i] = t.dial(t.s.HTTP)
			send(t.B, clients[i], smallRequest)
		}
		t.s.AwaitMetric(`held_requests{service="app"} %d`, count)
		close(booted)
		for _, client := range clients {
			expect(t.B, client, http.StatusOK)
		}
	}
}

// subscribers returns work that has each hear of 50 wakes and sleeps.
func subscribers(t *trial, count int) func() {
	const wakes = 50
	t.serveApp(drain, "")
	token := strings.TrimSpace(readFile(t.B, t.s.Data("admin.token")))
	return func() {
		var listening sync.WaitGroup
		for range count {
			conn := t.dial(t.s.Admin)
			send(t.B, conn, "GET /api/v1/events HTTP/1.0\r\nAuthorization: Bearer "+token+"\r\n\r\n")
			lines := bufio.NewScanner(conn)
			lines.Scan()
			listening.Go(func() {
				for heard := 0; heard < wakes; {
					if !lines.Scan() {
						t.Errorf("a stream ended after %d sleeps: %v", heard, lines.Err())
						return
					}
					heard += strings.Count(lines.Text(), `"type":"napping"`)
				}
			})
		}
		for range wakes {
			t.s.API(http.MethodPost, "/api/v1/services/app/wake", "")
			t.s.API(http.MethodPost, "/api/v1/services/app/sleep", "")
		}
		listening.Wait()
	}
}

func flows(t *trial, count int) func() {
	echo, err := net.ListenPacket("udp", "127.0.0.1:0")
	testenv.Check(t, err)
	t.Cleanup(func() { echo.Close() })
	go func() {
		datagram := make([]byte, 8)
		for n, from, err := echo.ReadFrom(datagram); err == nil; n, from, err = echo.ReadFrom(datagram) {
			_, _ = echo.WriteTo(datagram[:n], from) // the client misses it
		}
	}()
	port := testenv.FreePort(t)
	t.serveApp(drain, fmt.Sprintf(`echo: {scheme: udp, bind: 127.0.0.1, port: "%d:%s"}`, port, portOf(echo.LocalAddr().String())))
	open := func() {
		conn, err := net.Dial("udp", fmt.Sprint("127.0.0.1:", port))
		testenv.Check(t, err)
		t.undo = append(t.undo, func() { conn.Close() })
		testenv.Check(t, conn.SetDeadline(time.Now().Add(time.Minute)))
		send(t.B, conn, "a")
		_, err = conn.Read(make([]byte, 1))
		testenv.Check(t, err)
	}
	open()
	return func() {
		for range count {
			open()
		}
	}
}

func stalledUploads(t *trial, count int) func() {
	arrived := make(chan struct{}, 1)
	t.serveApp(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPut {
			arrived <- struct{}{}
		}
		drain(w, r)
	}, "")
	get(t.B, t.s, host)
	return func() {
		for range count {
			send(t.B, t.dial(t.s.HTTP), "PUT / HTTP/1.1\r\nHost: "+host+"\r\nContent-Length: 100\r\n\r\na part")
			<-arrived
		}
	}
}
