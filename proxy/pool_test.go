package proxy

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"dormouse/config"
	"dormouse/proxy/internal/upstream"
)

const (
	okHead      = "HTTP/1.1 200 OK\r\n"
	chunkedHead = okHead + "Transfer-Encoding: chunked\r\n"
	// forged is a response that no request for /next may get.
	forged = okHead + "Content-Length: 6\r\n\r\nforged"
)

func TestGetThatCrossesACloseGoesOnANewConnection(t *testing.T) {
	var arrivals atomic.Int32
	r := newRig(t, config.HTTP, httpApp(func(w http.ResponseWriter, req *http.Request) {
		if arrivals.Add(1) == 2 {
			panic(http.ErrAbortHandler)
		}
		hello(w, req)
	}))
	r.want(r.get("/"), 200, "hello")
	before, err := r.service.Lease(t.Context(), r.Route.Route)
	r.check(err)
	defer before.Return()
	r.want(r.get("/"), 200, "hello")
	equal(t, arrivals.Load(), 3)
	r.check(before.Context.Err()) // the app was not doubted
}

func TestSplicedBodyIsStreamedAndEndsWhereItSays(t *testing.T) {
	half := rand.Text() + strings.Repeat("a", upstream.MinSplice)
	head := fmt.Sprintf("%sContent-Length: %d\r\n\r\n", okHead, 2*len(half))
	for ending, rest := range map[string]string{"whole": half, "surplus": half + forged, "cut": "a"} {
		t.Run(ending, func(t *testing.T) {
			proceed := make(chan struct{})
			r := newRig(t, config.HTTP, httpApp(func(w http.ResponseWriter, req *http.Request) {
				if req.URL.Path == "/next" {
					hello(w, req)
					return
				}
				conn, _, _ := http.NewResponseController(w).Hijack()
				defer conn.Close()
				fmt.Fprint(conn, head+half)
				<-proceed
				fmt.Fprint(conn, rest)
			}))
			body := r.open(r.request("GET", "/", nil))
			r.expect(body, half)
			close(proceed)
			got, err := io.ReadAll(body)
			equal(t, bytes.Equal(got, []byte(half)) && err == nil, ending != "cut")
			equal(t, errors.Is(err, io.ErrUnexpectedEOF), ending == "cut")
			r.awaitLeases(0)
			r.want(r.get("/next"), 200, "hello")
		})
	}
}

func TestHeadersDoNotWaitForTheFirstChunk(t *testing.T) {
	r := newRig(t, config.HTTP, rawHTTPApp(func(conn net.Conn, _ *http.Request) {
		fmt.Fprint(conn, chunkedHead+"\r\n5\r\n")
		_, _ = io.Copy(io.Discard, conn)
	}))
	r.open(r.request("GET", "/", nil))
}
