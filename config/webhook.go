package config

import (
	"net/http"
	"strings"
)

// Occasion is something that a webhook can be told of.
type Occasion string

// The occasions.
const (
	OnWake    Occasion = "wake"
	OnSleep   Occasion = "sleep"
	OnFailure Occasion = "failure"
)

// Webhook is an address that events are posted to.
type Webhook struct {
	// URL is a secret, as those of chat services are.
	URL Secret
	// Events are all occasions, unless some were chosen.
	Events  []Occasion
	Headers map[string]Secret
	// Key, if set, signs each body.
	Key Secret
}

func (d *decoder) webhook(into *[]Webhook) reader {
	return func(n *node) error {
		w := Webhook{Events: []Occasion{OnWake, OnSleep, OnFailure}, Headers: map[string]Secret{}}
		secret := fromEnvironment(func(s string) (Secret, error) {
			s, err := parseHeaderValue(s)
			return Secret(s), err
		})
		before := len(d.faults)
		d.read(n, d.section(fields{
			"url": value(&w.URL, fromEnvironment(func(s string) (Secret, error) {
				_, err := parseURL(s)
				return Secret(s), err
			})),
			"events": values(&w.Events, oneOf("an event", w.Events...)),
			"secret": value(&w.Key, secret),
			"headers": d.entries(strings.ToLower, func(n *node) error {
				var text Secret
				if _, err := parseHeaderName(n.key); err != nil {
					return err
				}
				err := value(&text, secret)(n)
				w.Headers[http.CanonicalHeaderKey(n.key)] = text
				return err
			}),
		}))
		if *into = append(*into, w); w.URL == "" && len(d.faults) == before {
			return wrong("the webhook has no url", "add one")
		}
		return nil
	}
}
