package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestWebhooksAreRead(t *testing.T) {
	t.Setenv("HOOK", "https://chat.test/hush")
	t.Setenv("KEY", "hush\n")
	s, faults := load(t, `
webhooks:
  - url: ${HOOK}
  - {url: "http://b.test", events: [failure], secret: "${KEY}", headers: {x-token: hush}}`)
	same(t, faults, nil)
	same(t, s.Webhooks, []Webhook{
		{URL: "https://chat.test/hush", Events: []Occasion{OnWake, OnSleep, OnFailure}, Headers: map[string]Secret{}},
		{URL: "http://b.test", Events: []Occasion{OnFailure}, Key: "hush", Headers: map[string]Secret{"X-Token": "hush"}},
	})
	if printed := fmt.Sprintf("%+v", s.Webhooks); strings.Contains(printed, "hush") {
		t.Error(printed)
	}
}

func TestFaultyWebhookIsNamedWithoutItsSecrets(t *testing.T) {
	for hook, want := range map[string]string{
		`{events: wake}`:                                   "no url",
		`"https://a.test/hush"`:                            "webhooks",
		`{url: a.test/hush}`:                               "https://",
		`{url: "${UNSET_HOOK}"}`:                           "UNSET_HOOK is not set",
		`{url: "http://a.test/hush", events: woke}`:        "wake",
		`{url: "http://a.test", headers: {a: "hush\nb"}}`:  "one line",
		`{url: "http://a.test", headers: {"a b": "hush"}}`: "header",
	} {
		_, faults := load(t, "webhooks: ["+hook+"]")
		mentions(t, faults, want)
		if strings.Contains(fmt.Sprint(faults), "hush") {
			t.Error(faults)
		}
	}
}
