package webhook

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
	"dormouse/watcher"
)

// receiver stands for the network, and for whatever a webhook's address leads to.
type receiver struct {
	respond func(*http.Request) (status int, err error)

	mu    sync.Mutex
	posts []post
	log   bytes.Buffer
}

type post struct {
	*http.Request
	body string
	at   time.Time
}

func (r *receiver) RoundTrip(req *http.Request) (*http.Response, error) {
	body, _ := io.ReadAll(req.Body)
	r.mu.Lock()
	r.posts = append(r.posts, post{req, string(body), time.Now()})
	r.mu.Unlock()
	status, err := r.respond(req)
	if err != nil {
		return nil, err
	}
	return &http.Response{StatusCode: status, Body: http.NoBody, Header: http.Header{"Location": {"http://elsewhere.test/"}}}, nil
}

func always(status int) func(*http.Request) (int, error) {
	return func(*http.Request) (int, error) { return status, nil }
}

func hang(r *http.Request) (int, error) {
	<-r.Context().Done()
	return 0, r.Context().Err()
}

// play runs a sender on a fake clock, and returns once it is closed.
func play(t *testing.T, respond func(*http.Request) (int, error), hooks []config.Webhook, scenario func(*Sender)) *receiver {
	t.Helper()
	r := &receiver{respond: respond}
	synctest.Test(t, func(*testing.T) {
		s := Start(hooks, r, slog.New(slog.NewTextHandler(&r.log, nil)))
		defer s.Close()
		scenario(s)
		synctest.Wait()
	})
	return r
}

func to(url config.Secret, events ...config.Occasion) config.Webhook {
	if events == nil {
		events = []config.Occasion{config.OnWake, config.OnSleep, config.OnFailure}
	}
	return config.Webhook{URL: url, Events: events}
}

var woke = watcher.Event{Service: "wiki", Type: watcher.EventReady, Took: 1500 * time.Millisecond, Time: time.Unix(0, 0).UTC()}

func wakeAndWait(s *Sender) {
	s.Observe(woke)
	time.Sleep(time.Hour)
}

func TestEachWebhookGetsItsEventsInOrder(t *testing.T) {
	r := play(t, always(204), []config.Webhook{to("http://all.test"), to("http://bad.test", config.OnFailure)}, func(s *Sender) {
		for _, e := range []watcher.Event{
			{Type: watcher.EventStarting}, woke,
			{Service: "wiki", Type: watcher.EventNapping, Message: "paused"},
			{Service: "wiki", Type: watcher.EventError, Message: "the wake failed", Err: errors.New(`a "cause"`)},
			{Service: "wiki", Type: watcher.EventTrouble, Message: "no cause"},
		} {
			s.Observe(e)
		}
	})
	got := map[string][]string{}
	for _, p := range r.posts {
		got[p.Host] = append(got[p.Host], p.body)
	}
	want := []string{
		`{"event":"wake","service":"wiki","timestamp":"1970-01-01T00:00:00Z","tookSeconds":1.5,"text":"wiki woke in 1.5s","content":"wiki woke in 1.5s"}`,
		`{"event":"sleep","service":"wiki","timestamp":"0001-01-01T00:00:00Z","text":"wiki is asleep (paused)","content":"wiki is asleep (paused)"}`,
		`{"event":"failure","service":"wiki","timestamp":"0001-01-01T00:00:00Z","error":"a \"cause\"","text":"wiki: the wake failed: a \"cause\"","content":"wiki: the wake failed: a \"cause\""}`,
		`{"event":"failure","service":"wiki","timestamp":"0001-01-01T00:00:00Z","text":"wiki: no cause","content":"wiki: no cause"}`,
	}
	if !slices.Equal(got["all.test"], want) || !slices.Equal(got["bad.test"], want[2:]) {
		t.Errorf("got %q", got)
	}
}

func TestBodyIsSignedAndCarriesTheOperatorsHeaders(t *testing.T) {
	hook := to("http://a.test")
	hook.Key, hook.Headers = "key", map[string]config.Secret{"Authorization": "Bearer token"}
	h := play(t, always(200), []config.Webhook{hook}, wakeAndWait).posts[0].Header
	const signature = "sha256=b386b4a5226fdb778acc61a416c758c00a428ab77682999d8ab3c8cbc7d903ab" // by openssl dgst -sha256 -hmac key
	if h.Get("X-Dormouse-Signature") != signature || h.Get("Authorization") != "Bearer token" || h.Get("Content-Type") != "application/json" {
		t.Error(h)
	}
}

func TestOnlyFailuresThatMayPassAreTriedAgain(t *testing.T) {
	for name, c := range map[string]struct {
		respond func(*http.Request) (int, error)
		want    []int // seconds after the first attempt
	}{
		"refused":    {always(403), []int{0}},
		"redirected": {always(307), []int{0}},
		"overloaded": {always(429), []int{0, 1, 3, 7}},
		"broken":     {always(500), []int{0, 1, 3, 7}},
		"silent":     {hang, []int{0, 11, 23, 37}},
	} {
		r := play(t, c.respond, []config.Webhook{to("http://a.test")}, wakeAndWait)
		var got []int
		for _, p := range r.posts {
			got = append(got, int(p.at.Sub(r.posts[0].at).Seconds()))
		}
		if !slices.Equal(got, c.want) || strings.Count(r.log.String(), "a webhook failed") != 1 {
			t.Errorf("%s: attempts at %v; want %v and one warning in:\n%s", name, got, c.want, &r.log)
		}
	}
}

func TestSilentWebhookHoldsUpNothing(t *testing.T) {
	const extra = 10
	respond := func(r *http.Request) (int, error) {
		if r.Host == "silent.test" {
			return hang(r)
		}
		return 200, nil
	}
	r := play(t, respond, []config.Webhook{to("http://silent.test"), to("http://fine.test")}, func(s *Sender) {
		began := time.Now()
		for range 1 + backlog + extra {
			s.Observe(woke)
			synctest.Wait()
		}
		s.Close()
		if time.Since(began) != 0 {
			t.Errorf("observing and closing took %s", time.Since(began))
		}
	})
	delivered := len(slices.DeleteFunc(r.posts, func(p post) bool { return p.Host != "fine.test" }))
	if missed := strings.Count(r.log.String(), "misses an event"); delivered != 1+backlog+extra || missed != extra {
		t.Errorf("the one got %d events, and the other missed %d", delivered, missed)
	}
}

func TestSecretsStayOutOfTheLog(t *testing.T) {
	hook := to("https://user:secret@secret.test/secret?secret")
	hook.Key, hook.Headers = "secret", map[string]config.Secret{"X-Token": "secret"}
	unknown := func(r *http.Request) (int, error) { return 0, &net.DNSError{Err: "no such host", Name: r.URL.Host} }
	for _, respond := range []func(*http.Request) (int, error){always(500), hang, unknown} {
		log := play(t, respond, []config.Webhook{hook, to("://secret")}, wakeAndWait).log.String()
		if strings.Contains(log, "secret") || !strings.Contains(log, "webhook=1") || !strings.Contains(log, "webhook=2") {
			t.Error(log)
		}
	}
}
