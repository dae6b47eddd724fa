package proxy

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/watcher"
)

// These use real sockets, and so the real clock. They bound times from below only, which no load can upset.
const shortIdle = 100 * time.Millisecond

func idlesShortly(r *rig) { r.Sleep.IdleTimeout = shortIdle }

// sleepsOneTimeoutAfter checks that end, and nothing before it, has started the idle clock.
func (r *rig) sleepsOneTimeoutAfter(end func()) {
	r.Helper()
	equal(r, r.service.Status().State, watcher.Ready)
	ending := time.Now()
	end()
	r.awaitState(watcher.Napping)
	if idle := r.service.Status().Since.Sub(ending); idle < shortIdle {
		r.Errorf("it slept after %s of its timeout of %s", idle, shortIdle)
	}
	equal(r, r.starts(), 1)
}

func TestDownloadKeepsTheServiceAwakeButIdleKeepAliveDoesNot(t *testing.T) {
	proceed := make(chan struct{})
	eachProtocol(t, inTwoParts(proceed), func(r *rig) {
		body := r.open(r.request("GET", "/sized", nil))
		r.expect(body, "first")
		time.Sleep(3 * shortIdle)
		r.sleepsOneTimeoutAfter(func() {
			proceed <- struct{}{}
			equal(r, r.rest(body), "second") // the connection stays in the client's pool
		})
	}, idlesShortly)
}

func TestLastTCPConnectionKeepsTheServiceAwake(t *testing.T) {
	r := newRig(t, config.TCP, tcpApp(echoBytes), idlesShortly)
	player := r.connect().echo("join")
	for range 3 {
		r.connect().echo("visit").conn.Close()
		r.awaitLeases(1)
		time.Sleep(2 * shortIdle)
	}
	r.sleepsOneTimeoutAfter(func() { player.echo("still here").conn.Close() })
}

func TestRequestsThatRaceAnAppsIdleCloseAreNeitherLostNorRepeated(t *testing.T) {
	const clientIdleTimeout, clients, rounds = 10 * time.Millisecond, 8, 60
	var mu sync.Mutex
	arrivals := map[string]int{}
	r := newRig(t, config.HTTP, func(r *rig, address string) func() {
		s := &http.Server{IdleTimeout: clientIdleTimeout, Handler: http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) {
			body, _ := io.ReadAll(req.Body)
			mu.Lock()
			defer mu.Unlock()
			arrivals[string(body)]++
		})}
		l := r.listen(address)
		go func() { _ = s.Serve(l) }()
		return func() { s.Close() }
	})
	for round := range rounds {
		var crowd sync.WaitGroup
		for client := range clients {
			crowd.Go(func() {
				if got := r.get("/"); got.status != 200 {
					t.Errorf("a GET got %d %s", got.status, got.body)
				}
			})
			crowd.Go(func() {
				id := fmt.Sprint(round, ".", client)
				got := r.do(r.request("POST", "/", strings.NewReader(id)))
				mu.Lock()
				defer mu.Unlock()
				// One that crosses the close may have been read, so it is refused rather than sent again.
				if n := arrivals[id]; n > 1 || got.status != 502 && (got.status != 200 || n != 1) {
					t.Errorf("a POST arrived %d times, and got %d", n, got.status)
				}
			})
		}
		crowd.Wait()
		time.Sleep(clientIdleTimeout * time.Duration(rounds/2+round) / rounds) // from half of it to one and a half
	}
}
