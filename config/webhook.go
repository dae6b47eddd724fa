package config

import "strings"

// Occasion is a kind of event that a webhook can subscribe to.
type Occasion string

// The occasions: a service has woken, has gone to sleep, or has failed.
const (
	OnWake    Occasion = "wake"
	OnSleep   Occasion = "sleep"
	OnFailure Occasion = "failure"
)

// Webhook is an address that events are posted to.
type Webhook struct {
	// URL is a Secret, since the webhook URLs of chat services contain their credentials.
	URL Secret
	// Events are the occasions to post. The default is all of them.
	Events []Occasion
	// Headers are added to each request.
	Headers map[string]Secret
	// Key, if set, is the key with which the body of each request is signed.
	Key Secret
}

// readWebhook reads one item of the server file's webhooks, which must have a url, and appends it to r.Webhooks.
func (r *serverReader) readWebhook(n *node) error {
	w := Webhook{Events: []Occasion{OnWake, OnSleep, OnFailure}, Headers: map[string]Secret{}}
	secret := fromEnvironment(func(s string) (Secret, error) {
		s, err := parseHeaderValue(s)
		return Secret(s), err
	})
	found := r.readSection(n, fields{
		"url": value(&w.URL, fromEnvironment(func(s string) (Secret, error) {
			_, err := parseURL(s)
			return Secret(s), err
		})),
		"events": values(&w.Events, oneOf("an event", w.Events...)),
		"secret": value(&w.Key, secret),
		"headers": r.entries(strings.ToLower, func(n *node) error {
			name, err := parseHeaderName(n.key)
			if err != nil {
				return err
			}
			var text Secret
			err = value(&text, secret)(n)
			w.Headers[name] = text
			return err
		}),
	})
	r.Webhooks = append(r.Webhooks, w)
	if w.URL == "" && !found.HasErrors() {
		return invalid("the webhook has no url", "add one")
	}
	return nil
}
