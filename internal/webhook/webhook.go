// Package webhook posts wakes, sleeps and failures to the addresses that an operator names.
package webhook

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/watcher"
)

const (
	// backlog is how many events may wait for one webhook. Further events are dropped.
	backlog                  = 256
	maxAttempts              = 4
	firstBackoff, maxBackoff = time.Second, 4 * time.Second
	postTimeout              = 10 * time.Second
)

// Sender posts events to webhooks. Each webhook gets its events in order, and a slow webhook delays no other.
type Sender struct {
	log        *slog.Logger
	client     *http.Client
	hooks      []*hook
	background *syncx.Group
}

// hook is a webhook with the bodies that wait to be posted to it.
type hook struct {
	config.Webhook
	number int // logged in place of its URL, which may contain a secret
	queue  chan []byte
}

// body is what is posted. Chat services show Text or Content, and ignore the rest.
type body struct {
	Event       config.Occasion `json:"event"`
	Service     string          `json:"service"`
	Timestamp   time.Time       `json:"timestamp"`
	TookSeconds float64         `json:"tookSeconds,omitempty"`
	Error       string          `json:"error,omitempty"`
	Text        string          `json:"text"`
	Content     string          `json:"content"`
}

// Start returns a running sender, which has to be closed. A nil transport stands for [http.DefaultTransport].
func Start(webhooks []config.Webhook, transport http.RoundTripper, log *slog.Logger) *Sender {
	s := &Sender{log: log, background: syncx.NewGroup(context.Background()), client: &http.Client{
		Transport: transport, Timeout: postTimeout,
		// A redirect would take the operator's headers elsewhere.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	for i, w := range webhooks {
		h := &hook{w, i + 1, make(chan []byte, backlog)}
		s.hooks = append(s.hooks, h)
		s.background.Go(func() { s.deliverQueue(s.background.Context(), h) })
	}
	return s
}

// Close stops the sender, and drops the events that have not been posted.
func (s *Sender) Close() { s.background.Close() }

// Observe queues a wake, sleep or failure for the webhooks that want such events, and ignores other
// events. It does not block: a webhook whose queue is full misses the event, which is logged.
func (s *Sender) Observe(e watcher.Event) {
	b := body{Service: e.Service, Timestamp: e.Time, TookSeconds: e.Took.Seconds()}
	switch e.Type {
	case watcher.EventReady:
		b.Event, b.Text = config.OnWake, fmt.Sprintf("%s woke in %s", e.Service, e.Took.Round(time.Millisecond))
	case watcher.EventNapping:
		b.Event, b.Text = config.OnSleep, fmt.Sprintf("%s is asleep (%s)", e.Service, e.Message)
	case watcher.EventError, watcher.EventTrouble:
		b.Event, b.Text = config.OnFailure, e.Service+": "+e.Message
		if e.Err != nil {
			b.Error = e.Err.Error()
			b.Text += ": " + b.Error
		}
	default:
		return
	}
	b.Content = b.Text
	data, _ := json.Marshal(b) // this cannot fail for strings, a time and a finite number
	for _, h := range s.hooks {
		if !slices.Contains(h.Events, b.Event) {
			continue
		}
		select {
		case h.queue <- data:
		default:
			s.log.Warn("a webhook is too far behind, and misses an event", "webhook", h.number, "service", e.Service)
		}
	}
}

// deliverQueue posts the bodies in the webhook's queue one by one, until ctx ends. It logs each body that it gives up on.
func (s *Sender) deliverQueue(ctx context.Context, h *hook) {
	for {
		select {
		case data := <-h.queue:
			if err := s.postWithRetry(ctx, h, data); err != nil && ctx.Err() == nil {
				s.log.Warn("a webhook failed", "webhook", h.number, "error", err)
			}
		case <-ctx.Done():
			return
		}
	}
}

// postWithRetry posts data, and after a temporary failure tries again with back-off, up to maxAttempts in all.
func (s *Sender) postWithRetry(ctx context.Context, h *hook, data []byte) error {
	for attempt := 1; ; attempt++ {
		temporary, err := s.post(ctx, h, data)
		if !temporary || attempt == maxAttempts {
			return err
		}
		if err := syncx.Sleep(ctx, syncx.Backoff(firstBackoff, maxBackoff, attempt-1)); err != nil {
			return err
		}
	}
}

// post sends data to the webhook once, signed if the webhook has a key. If that fails, temporary
// says whether another attempt may succeed.
func (s *Sender) post(ctx context.Context, h *hook, data []byte) (temporary bool, err error) {
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, string(h.URL), bytes.NewReader(data))
	if err != nil {
		return false, errors.New("its url is not valid")
	}
	r.Header.Set("Content-Type", "application/json")
	r.Header.Set("User-Agent", "dormouse")
	for name, value := range h.Headers {
		r.Header.Set(name, string(value))
	}
	if h.Key != "" {
		mac := hmac.New(sha256.New, []byte(h.Key))
		mac.Write(data)
		r.Header.Set("X-Dormouse-Signature", "sha256="+hex.EncodeToString(mac.Sum(nil)))
	}
	res, err := s.client.Do(r)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		// Some services put the secret in the host's name, which a failed look-up repeats.
		return true, errors.New(strings.ReplaceAll(failure.Err.Error(), r.URL.Hostname(), "its host"))
	}
	res.Body.Close()
	if res.StatusCode/100 == 2 {
		return false, nil
	}
	return res.StatusCode >= 500 || res.StatusCode == http.StatusTooManyRequests, fmt.Errorf("it answered %d", res.StatusCode)
}
