package server

import (
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/internal/syncx"
	"dormouse/internal/testenv"
)

func TestAPIWaitsLongForAResponseButNotForAClient(t *testing.T) {
	const head = "POST /%s HTTP/1.1\r\nHost: a\r\nConnection: %s\r\nContent-Length: 2\r\n\r\n"
	for name, c := range map[string]struct {
		sent, want string
		within     time.Duration
	}{
		"stalled headers":       {"GET / HTTP/1.1\r\n", "", apiHeaderTimeout},
		"a stalled body":        {fmt.Sprintf(head, "refused", "keep-alive") + "{", "HTTP/1.1 401", apiRequestTimeout},
		"headers that are long": {"GET / HTTP/1.1\r\nA: " + strings.Repeat("a", 2*apiHeaderBytes), "HTTP/1.1 431", time.Second},
		"a command of a day":    {fmt.Sprintf(head, "exec", "close") + "{}", "HTTP/1.1 200", 24 * time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s, l := &Server{log: slog.New(slog.DiscardHandler), background: syncx.NewGroup(t.Context())}, testenv.NewPipes()
				defer s.serveAPI(l, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					if r.URL.Path == "/exec" {
						_, _ = io.ReadAll(r.Body)
						select {
						case <-time.After(24 * time.Hour):
							return
						case <-r.Context().Done():
						}
					}
					w.WriteHeader(http.StatusUnauthorized)
				})).Close()
				conn, err := l.Dial(t.Context())
				testenv.Check(t, err)
				defer conn.Close()
				go fmt.Fprint(conn, c.sent)
				testenv.Check(t, conn.SetDeadline(time.Now().Add(c.within+time.Second)))
				if got, err := io.ReadAll(conn); err != nil || !strings.HasPrefix(string(got), c.want) {
					t.Errorf("got %q, %v; want %q and the end", got, err, c.want)
				}
			})
		})
	}
}
