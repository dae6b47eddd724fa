package proxy

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
	"dormouse/proxy/internal/netutil"
)

const postHead = "POST / HTTP/1.1\r\nHost: app.test\r\n"

func sizedPost(headers string, length, sent int) string {
	return fmt.Sprintf("%s%sContent-Length: %d\r\n\r\n%s", postHead, headers, length, strings.Repeat("a", sent))
}

// rawTLSClient connects to a new HTTPS listener of the rig's proxy.
func (r *rig) rawTLSClient() *rawClient {
	l := r.listen("127.0.0.1:0")
	go func() { _ = r.proxy.ServeTLS(l) }() // it ends with the proxy
	w := r.dial("tcp", l.Addr().String())
	w.conn = tls.Client(w.conn, &tls.Config{InsecureSkipVerify: true})
	return w
}

func TestHeldPostIsDroppedWhenItsClientGivesUp(t *testing.T) {
	t.Parallel()
	const large, expect = 8 << 20, "Expect: 100-continue\r\n" // more than the sockets' buffers take
	cert, _ := certificate()
	for name, text := range map[string]string{
		"small":                    sizedPost("", 4, 4),
		"large":                    sizedPost("", large, large),
		"unfinished":               sizedPost("", large, 100),
		"chunked":                  postHead + "Transfer-Encoding: chunked\r\n\r\n4\r\nbody\r\n0\r\n\r\n",
		"waiting to continue":      sizedPost(expect, 4, 0),
		"tired of waiting for 100": sizedPost(expect, large, large),
	} {
		for _, way := range []string{"direct", "over TLS", "through a peer"} {
			t.Run(name+" "+way, func(t *testing.T) {
				var posts atomic.Int32
				r := newRig(t, config.HTTP, httpApp(func(_ http.ResponseWriter, req *http.Request) {
					if req.Method == http.MethodPost {
						posts.Add(1)
					}
				}), func(r *rig) {
					r.Sleep.MaxHeld = 1
					r.https = HTTPS{Config: &tls.Config{Certificates: []tls.Certificate{cert}}}
				})
				release := r.block(fake.Start)
				if way == "through a peer" {
					r.behindPeer()
				}
				c := r.dial("tcp", r.front)
				if way == "over TLS" {
					c = r.rawTLSClient()
				}
				c.send(text)
				r.awaitHeld(1)
				c.conn.Close()
				r.awaitHeld(0)

				next := r.getLater("/")
				r.awaitHeld(1)
				release()
				r.want(receive(t, next), 200, "")
				equal(t, posts.Load(), 0)
			})
		}
	}
}

func TestHeldPostOverHTTP2IsDroppedWhenItsClientGivesUp(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello))
	r.speak(config.H2C)
	r.block(fake.Start)
	ctx, giveUp := context.WithCancel(t.Context())
	go r.do(r.request("POST", "/", bytes.NewReader(make([]byte, 8<<20))).WithContext(ctx))
	r.awaitHeld(1)
	giveUp()
	r.awaitHeld(0)
}

func digestRequest(w http.ResponseWriter, req *http.Request) {
	body, _ := io.ReadAll(req.Body)
	fmt.Fprintf(w, "%x %s", sha256.Sum256(body), req.Trailer.Get("Sum"))
}

func TestBodyThatIsReadAheadArrivesWhole(t *testing.T) {
	t.Parallel()
	body := make([]byte, 8<<20)
	rand.Read(body)
	for name, beforeWake := range map[string]int{"all of it": len(body), "most of it": len(body) - 1000, "a little": 10} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, config.HTTP, httpApp(digestRequest))
			release := r.block(fake.Start)
			c := r.raw(fmt.Sprintf("%sTransfer-Encoding: chunked\r\nTrailer: Sum\r\n\r\n%x\r\n%s", postHead, len(body), body[:beforeWake]))
			rest := string(body[beforeWake:]) + "\r\n0\r\nSum: 1\r\n\r\n"
			if beforeWake == len(body) {
				c.send(rest)
				rest = ""
			}
			r.awaitHeld(1)
			time.Sleep(50 * time.Millisecond) // for the reading ahead to catch up
			release()
			r.want(c.send(rest).readResponse("POST"), 200, fmt.Sprintf("%x 1", sha256.Sum256(body)))
			equal(t, c.send("GET / HTTP/1.1\r\nHost: app.test\r\n\r\n").readResponse("GET").status, 200)
		})
	}
}

func TestHeldClientThatWaitsToContinueIsLeftToTheApp(t *testing.T) {
	t.Parallel()
	r := newRig(t, config.HTTP, httpApp(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusRequestEntityTooLarge) }))
	release := r.block(fake.Start)
	c := r.raw(sizedPost("Expect: 100-continue\r\n", 1<<30, 0))
	r.awaitHeld(1)
	time.Sleep(200 * time.Millisecond) // in which it must not be told to continue
	release()
	equal(t, c.readResponse("POST").status, 413)
}

func TestClientThatHalfClosesIsTakenToHaveLeft(t *testing.T) {
	for name, text := range map[string]string{"GET": "GET / HTTP/1.1\r\nHost: app.test\r\n\r\n", "POST": sizedPost("", 4, 4)} {
		t.Run(name, func(t *testing.T) {
			arrived := make(chan struct{})
			r := newRig(t, config.HTTP, httpApp(func(_ http.ResponseWriter, req *http.Request) {
				_, _ = io.Copy(io.Discard, req.Body)
				close(arrived)
				<-req.Context().Done()
			}))
			c := r.raw(text)
			receive(t, arrived)
			r.check(netutil.CloseWrite(c.conn))
			c.wantClosed()
			equal(t, receive(t, r.statuses), containerName+" 499")
		})
	}
}
