package proxy

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strings"
	"testing"
	"time"

	"dormouse/config"
)

func TestRequestIsHeldAndForwardedWhole(t *testing.T) {
	eachProtocol(t, echoRequest, func(r *rig) {
		for _, method := range []string{"GET", "POST", "PUT", "DELETE", "PROPFIND"} {
			for range 2 { // cold, then awake
				req := r.request(method, "/api?q=1", strings.NewReader(`{"a":1}`), "Accept: application/json")
				r.want(r.do(req), 200, method+` /api?q=1 {"a":1}`)
			}
			r.sleep()
		}
	})
}

func TestResponseArrivesAsSent(t *testing.T) {
	sent := http.Header{
		"Set-Cookie": {"a=1", "b=2"}, "Content-Encoding": {"br"}, "Content-Length": {"6"},
		"Date": {"Mon, 01 Jan 2024 00:00:00 GMT"},
	}
	eachProtocol(t, func(w http.ResponseWriter, req *http.Request) {
		maps.Copy(w.Header(), sent)
		if req.URL.Path == "/plain" {
			w.Header().Del("Content-Encoding")
		}
		w.Header()["Content-Type"] = nil
		w.WriteHeader(http.StatusTeapot)
		fmt.Fprint(w, "<html>")
	}, func(r *rig) {
		got := r.get("/")
		r.want(got, http.StatusTeapot, "<html>")
		equal(r, got.header, sent)
		equal(r, receive(r, r.statuses), containerName+" 418")
		equal(r, r.get("/plain").header["Content-Type"], nil)
	})
}

func TestHeadWithLengthLeavesConnectionUsable(t *testing.T) {
	for _, scheme := range []config.Scheme{config.HTTP, config.H2C} {
		r := newRig(t, scheme, httpApp(func(w http.ResponseWriter, req *http.Request) {
			w.Header().Set("Content-Length", "5")
			hello(w, req)
		}))
		r.coldAndAwake(func() {
			c := r.raw("HEAD / HTTP/1.1\r\nHost: app.test\r\n\r\n")
			equal(t, c.readResponse("HEAD").header.Get("Content-Length"), "5")
			r.want(c.send("GET / HTTP/1.1\r\nHost: app.test\r\n\r\n").readResponse("GET"), 200, "hello")
		})
	}
}

func TestResponseIsStreamed(t *testing.T) {
	proceed := make(chan struct{})
	eachProtocol(t, inTwoParts(proceed), func(r *rig) {
		for _, path := range []string{"/sized", "/"} {
			body := r.open(r.request("GET", path, nil))
			r.expect(body, "first")
			proceed <- struct{}{}
			equal(r, r.rest(body), "second")
		}
	})
}

func TestTruncatedResponseIsNotPassedOffAsWhole(t *testing.T) {
	eachProtocol(t, inTwoParts(nil), func(r *rig) {
		body := r.open(r.request("GET", "/", nil))
		r.expect(body, "first")
		r.engine.Exit(r.id, 1)
		if _, err := io.ReadAll(body); err == nil {
			r.Fatal("the body ended cleanly")
		}
		r.awaitLeases(0)
	})
}

func TestTrailersPassBothWays(t *testing.T) {
	eachProtocol(t, func(w http.ResponseWriter, req *http.Request) {
		w.Header().Set("Trailer", "Echo")
		echoRequest(w, req)
		w.Header().Set("Echo", req.Trailer.Get("Sum"))
		w.Header().Set(http.TrailerPrefix+"Unannounced", "too")
	}, func(r *rig) {
		r.coldAndAwake(func() {
			req := r.request("POST", "/", strings.NewReader("body"))
			req.Trailer = http.Header{"Sum": {"42"}}
			if r.client.Transport.(*http.Transport).Protocols.HTTP1() {
				req.ContentLength = -1 // only HTTP/2 has both a length and trailers
			}
			got := r.do(req)
			r.want(got, 200, "POST / body")
			equal(r, got.trailer, http.Header{"Echo": {"42"}, "Unannounced": {"too"}})
		})
	})
}

func earlyHints(w http.ResponseWriter, req *http.Request) {
	w.Header().Set("Link", "</a.css>")
	w.WriteHeader(http.StatusEarlyHints)
	w.Header().Del("Link")
	hello(w, req)
}

func TestInformationalResponseIsPassedOn(t *testing.T) {
	eachProtocol(t, earlyHints, func(r *rig) {
		var hints string
		req := r.request("GET", "/", nil)
		got := r.do(req.WithContext(httptrace.WithClientTrace(req.Context(), &httptrace.ClientTrace{
			Got1xxResponse: func(status int, h textproto.MIMEHeader) error {
				hints += fmt.Sprint(status, " ", h.Get("Link"))
				return nil
			},
		})))
		r.want(got, 200, "hello")
		equal(r, hints, "103 </a.css>")
		equal(r, got.header["Link"], nil)
	})
}

func TestHTTP10ClientGetsNoInformationalResponse(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(earlyHints))
	r.want(r.raw("GET / HTTP/1.0\r\nHost: app.test\r\n\r\n").readResponse("GET"), 200, "hello")
}

func TestLargeUploadArrivesWhole(t *testing.T) {
	data := make([]byte, 8<<20)
	rand.Read(data)
	want := fmt.Sprintf("%x", sha256.Sum256(data))
	eachProtocol(t, func(w http.ResponseWriter, req *http.Request) {
		sum := sha256.New()
		_, _ = io.Copy(sum, req.Body)
		fmt.Fprintf(w, "%x", sum.Sum(nil))
	}, func(r *rig) {
		r.want(r.do(r.request("PUT", "/", bytes.NewReader(data))), 200, want)
		r.want(r.do(r.request("PUT", "/", io.MultiReader(bytes.NewReader(data)))), 200, want) // of unknown length
	})
}

func TestAppDecidesOnExpectContinue(t *testing.T) {
	const head = "POST %s HTTP/1.1\r\nHost: app.test\r\nContent-Length: 4\r\nExpect: 100-continue\r\n\r\n"
	for _, scheme := range []config.Scheme{config.HTTP, config.H2C} {
		r := newRig(t, scheme, httpApp(func(w http.ResponseWriter, req *http.Request) {
			if req.URL.Path == "/refused" {
				http.Error(w, "no", http.StatusUnauthorized)
				return
			}
			echoRequest(w, req)
		}))
		r.coldAndAwake(func() {
			c := r.raw(fmt.Sprintf(head, "/"))
			r.want(c.readResponse("POST"), 100, "")
			r.want(c.send("body").readResponse("POST"), 200, "POST / body")
			r.want(r.raw(fmt.Sprintf(head, "/refused")).readResponse("POST"), 401, "no\n")
		})
	}
}

func TestClientIsToldOnceToContinue(t *testing.T) {
	eachProtocol(t, echoRequest, func(r *rig) {
		var statuses []int
		req := r.request("POST", "/", strings.NewReader("body"), "Expect: 100-continue")
		r.want(r.do(req.WithContext(httptrace.WithClientTrace(req.Context(), &httptrace.ClientTrace{
			Got1xxResponse: func(status int, _ textproto.MIMEHeader) error {
				statuses = append(statuses, status)
				return nil
			},
		}))), 200, "POST / body")
		equal(r, statuses, []int{100})
	})
}

// unfinishedUpload returns a request whose body goes on until the writer is closed.
func (r *rig) unfinishedUpload() (*http.Request, *io.PipeWriter) {
	body, w := io.Pipe()
	req := r.request("POST", "/", body)
	go func() {
		<-req.Context().Done()
		w.CloseWithError(req.Context().Err())
	}()
	return req, w
}

func TestAppRespondsInFullDuplex(t *testing.T) {
	for name, length := range map[string][]string{"chunked": nil, "sized": {"6"}} {
		t.Run(name, func(t *testing.T) {
			eachProtocol(t, func(w http.ResponseWriter, req *http.Request) {
				_ = http.NewResponseController(w).EnableFullDuplex()
				w.Header()["Content-Length"] = length
				for part := make([]byte, 3); ; {
					flush(w)
					if _, err := io.ReadFull(req.Body, part); err != nil {
						return
					}
					_, _ = w.Write(part)
				}
			}, func(r *rig) {
				req, upload := r.unfinishedUpload()
				body := r.open(req)
				for _, part := range []string{"one", "two"} {
					fmt.Fprint(upload, part)
					r.expect(body, part)
				}
				upload.Close()
				equal(r, r.rest(body), "")
			})
		})
	}
}

func TestEarlyResponseReachesAStalledUploader(t *testing.T) {
	eachProtocol(t, func(w http.ResponseWriter, req *http.Request) {
		_ = http.NewResponseController(w).EnableFullDuplex()
		_, _ = req.Body.Read(make([]byte, 4))
		http.Error(w, "enough", http.StatusRequestEntityTooLarge)
	}, func(r *rig) {
		req, upload := r.unfinishedUpload()
		go fmt.Fprint(upload, "some")
		r.want(r.do(req), 413, "enough\n")
		r.awaitLeases(0)
	})
}

func TestEarlyResponseSurvivesTheAppHangingUp(t *testing.T) {
	r := newRig(t, config.HTTP, rawHTTPApp(func(conn net.Conn, _ *http.Request) {
		_, _ = io.CopyN(io.Discard, conn, 256<<10)
		fmt.Fprint(conn, "HTTP/1.1 413 Too Large\r\nContent-Length: 6\r\n\r\nenough")
	}))
	data := make([]byte, 32<<20)
	for range 20 { // the response races the reset
		c := r.raw("POST / HTTP/1.1\r\nHost: app.test\r\nContent-Length: 1000000000\r\n\r\n")
		go func() { _, _ = c.conn.Write(data) }()
		r.want(c.readResponse("POST"), 413, "enough")
		c.conn.Close()
	}
}

func TestMalformedUploadIsTheClientsError(t *testing.T) {
	for _, scheme := range []config.Scheme{config.HTTP, config.H2C} {
		r := newRig(t, scheme, httpApp(echoRequest))
		c := r.raw("POST / HTTP/1.1\r\nHost: app.test\r\nTransfer-Encoding: chunked\r\n\r\nnonsense\r\n")
		equal(t, c.readResponse("POST").status, 400)
	}
}

func TestSilentAppTimesOut(t *testing.T) {
	eachProtocol(t, func(_ http.ResponseWriter, req *http.Request) { <-req.Context().Done() },
		func(r *rig) { equal(r, r.get("/").status, 504) },
		func(r *rig) { r.ResponseHeaderTimeout = time.Millisecond })
}

func TestHTTPSAppIsVerified(t *testing.T) {
	_, roots := certificate()
	for name, c := range map[string]struct {
		tls    config.BackendTLS
		status int
	}{
		"unknown authority": {config.BackendTLS{}, 502},
		"no_tls_verify":     {config.BackendTLS{SkipVerify: true}, 200},
		"roots":             {config.BackendTLS{Roots: roots}, 200},
		"server name":       {config.BackendTLS{Roots: roots, ServerName: "example.com"}, 200},
		"wrong server name": {config.BackendTLS{Roots: roots, ServerName: "other.test"}, 502},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, config.HTTPS, httpApp(func(w http.ResponseWriter, req *http.Request) {
				fmt.Fprint(w, req.TLS.ServerName)
			}), func(r *rig) { r.TLS = c.tls })
			got := r.get("/")
			equal(t, got.status, c.status)
			if got.status == 200 {
				equal(t, got.body, c.tls.ServerName)
			}
		})
	}
}
