package api

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/internal/testenv"
	"dormouse/watcher"
)

func TestNoFileIsTakenThatIsTooDeepForASnapshot(t *testing.T) {
	r := newRig(t, "notes")
	c, _ := r.claimed("acme")
	deepest := strings.Repeat("d/", 255) + "file"
	succeed[File](r, "PUT /tenants/acme/files/"+deepest, "")

	var archive bytes.Buffer
	r.check(tar.NewWriter(&archive).WriteHeader(&tar.Header{Name: "d/" + deepest}))
	for line, body := range map[string]string{"PUT /tenants/acme/files/d/" + deepest: "", "PUT /tenants/acme/import": archive.String()} {
		e := failure(t, r.send(line, body), http.StatusBadRequest, "bad_path")
		saysSo(t, &e, "may have 256 names")
	}
	same(t, codeOf(c.SyncAs(t.Context(), "")), "")
}

func TestUploadOutlastsTheListenersLimitForABody(t *testing.T) {
	r := newRig(t, "notes")
	r.claimed("acme")
	server := httptest.NewUnstartedServer(r.Handler())
	server.Config.ReadHeaderTimeout, server.Config.ReadTimeout = time.Minute, time.Nanosecond
	server.Start()
	defer server.Close()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodPut, server.URL+prefix+"/tenants/acme/files/a", bytes.NewReader(make([]byte, 100_000)))
	r.check(err)
	req.Header.Set("Authorization", "Bearer "+token)
	same(t, testenv.Send(req).Status, http.StatusOK)
}

func TestSubscribersThatStopReadingLoseTheirSlots(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _ := newAdmin(t)
		l, server := testenv.NewPipes(), &http.Server{Handler: a.Handler()}
		go func() { _ = server.Serve(l) }()
		defer server.Close()
		subscribe := func() string {
			conn, err := l.Dial(t.Context())
			testenv.Check(t, err)
			fmt.Fprintf(conn, "GET %s/events HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer %s\r\n\r\n", prefix, token)
			status := make([]byte, len("HTTP/1.1 200"))
			_, err = io.ReadFull(conn, status)
			testenv.Check(t, err)
			return string(status)
		}
		for range maxSubscribers {
			same(t, subscribe(), "HTTP/1.1 200")
		}
		for range 2 * subscriberBacklog {
			a.Feed.Publish(watcher.Event{Service: "wiki"})
		}
		same(t, subscribe(), "HTTP/1.1 503")
		time.Sleep(writeTimeout + time.Second)
		same(t, subscribe(), "HTTP/1.1 200")
	})
}
