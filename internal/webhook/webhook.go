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
	"sync"
	"time"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/watcher"
)

const (
	// backlog is how many events wait for one address. Later ones are dropped.
	backlog      = 256
	attempts     = 4
	firstBackoff = time.Second
	postTimeout  = 10 * time.Second
)

// Sender posts to each of its webhooks in order, and to one apart from the others.
type Sender struct {
	log     *slog.Logger
	client  *http.Client
	hooks   []*hook
	cancel  context.CancelFunc
	working sync.WaitGroup
}

type hook struct {
	config.Webhook
	number int // stands for its URL in the log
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

// Start returns a sender, which has to be closed. A nil transport is the usual one.
func Start(webhooks []config.Webhook, transport http.RoundTripper, log *slog.Logger) *Sender {
	ctx, cancel := context.WithCancel(context.Background())
	s := &Sender{log: log, cancel: cancel, client: &http.Client{
		Transport: transport, Timeout: postTimeout,
		// A redirect would take the operator's headers elsewhere.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	for i, w := range webhooks {
		h := &hook{w, i + 1, make(chan []byte, backlog)}
		s.hooks = append(s.hooks, h)
		s.working.Go(func() { s.deliver(ctx, h) })
	}
	return s
}

// Close drops what has not been sent.
func (s *Sender) Close() {
	s.cancel()
	s.working.Wait()
}

// Observe queues e for those who want it. It does not block.
func (s *Sender) Observe(e watcher.Event) {
	b := body{Service: e.Service, Timestamp: e.Time, TookSeconds: e.Took.Seconds()}
	switch e.Type {
	case watcher.EventReady:
		b.Event, b.Text = config.OnWake, fmt.Sprintf("%s woke in %s", e.Service, e.Took.Round(time.Millisecond))
	case watcher.EventNapping:
		b.Event, b.Text = config.OnSleep, fmt.Sprintf("%s is asleep (%s)", e.Service, e.Message)
	case watcher.EventError, watcher.EventTrouble:
		if b.Event, b.Text = config.OnFailure, e.Service+": "+e.Message; e.Err != nil {
			b.Error = e.Err.Error()
			b.Text += ": " + b.Error
		}
	default:
		return
	}
	b.Content = b.Text
	data, _ := json.Marshal(b) // strings, a time and a finite number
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

func (s *Sender) deliver(ctx context.Context, h *hook) {
	for {
		select {
		case data := <-h.queue:
			if err := s.insist(ctx, h, data); err != nil && ctx.Err() == nil {
				s.log.Warn("a webhook failed", "webhook", h.number, "error", err)
			}
		case <-ctx.Done():
			return
		}
	}
}

func (s *Sender) insist(ctx context.Context, h *hook, data []byte) error {
	for attempt := 1; ; attempt++ {
		passing, err := s.post(ctx, h, data)
		if !passing || attempt == attempts {
			return err
		}
		if err := syncx.Sleep(ctx, firstBackoff<<(attempt-1)); err != nil {
			return err
		}
	}
}

// post reports whether its failure, if any, may pass.
func (s *Sender) post(ctx context.Context, h *hook, data []byte) (passing bool, err error) {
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
