package bench

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"dormouse/internal/testenv"
)

// BenchmarkProxyHeld times 1,000 requests that have waited for a wake, from the app's answer
// to the probe until the last is answered, against 1,000 that are sent at once when it is awake.
func BenchmarkProxyHeld(b *testing.B) {
	var booting sync.RWMutex
	ready := make(chan time.Time, 1)
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.UserAgent() == "dormouse-probe" {
			booting.RLock()
			defer booting.RUnlock()
			select {
			case ready <- time.Now():
			default:
			}
		}
		fmt.Fprint(w, smallBody)
	}))
	defer app.Close()
	s := serve(b, leased(app.Listener.Addr().String(), ""))

	clients := make([]net.Conn, 1000)
	for i := range clients {
		clients[i] = dial(b, s.HTTP)
		defer clients[i].Close()
	}
	sendAll := func() {
		for _, client := range clients {
			testenv.Check(b, client.SetDeadline(time.Now().Add(time.Minute)))
			send(b, client, smallRequest)
		}
	}
	lastAnswer := func() time.Time {
		for _, client := range clients {
			expect(b, client, http.StatusOK)
		}
		return time.Now()
	}
	// Each turn begins from sleep, so neither finds the other's connections to the app.
	sleep := func() {
		s.AwaitMetric(`leases{service="app"} 0`)
		s.Do("sleep", "app")
		time.Sleep(restBetweenRuns)
	}
	compareTo(b, "awake", func() time.Duration {
		defer sleep()
		booting.Lock()
		sendAll()
		s.AwaitMetric(`held_requests{service="app"} %d`, len(clients))
		booting.Unlock()
		return lastAnswer().Sub(<-ready)
	}, func() time.Duration {
		defer sleep()
		get(b, s, host)
		<-ready
		began := time.Now()
		sendAll()
		return lastAnswer().Sub(began)
	})
}

// BenchmarkProxyWebSockets reports the resident memory that each of 10,000 silent ones adds
// to a fresh server. Each takes two descriptors, so under a low limit there are fewer.
func BenchmarkProxyWebSockets(b *testing.B) {
	var limit syscall.Rlimit
	testenv.Check(b, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
	count := int(min(10_000, limit.Cur/2-50))

	accepted := make(chan net.Conn, 1)
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header["Upgrade"] == nil {
			return
		}
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
			accepted <- conn
		}
	}))
	defer app.Close()
	handshake := strings.Replace(smallRequest, "\r\n", "\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"+
		"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n", 1)

	sizes := alternate(b, func() float64 {
		s := serve(b, leased(app.Listener.Addr().String(), ""))
		defer s.Stop(syscall.SIGTERM) //nolint:errcheck // it has been measured
		get(b, s, host)
		before := residentKB(b, s.PID())
		for range count {
			client := dial(b, s.HTTP)
			testenv.Check(b, client.SetLinger(0)) // or the rounds would use up the ports
			defer client.Close()
			send(b, client, handshake)
			expect(b, client, http.StatusSwitchingProtocols)
			defer (<-accepted).Close()
		}
		return (residentKB(b, s.PID()) - before) / float64(count)
	})[0]
	b.ReportMetric(float64(count), "sockets")
	b.ReportMetric(quantile(sizes, .5), "KB-each")
	b.ReportMetric(quantile(sizes, .25), "KB-p25")
	b.ReportMetric(quantile(sizes, .75), "KB-p75")
}
