package guard

import (
	"net/http"
	"testing"
)

func TestForwardedPortIsTheOneDialled(t *testing.T) {
	for host, want := range map[string]string{
		"app.test": "80", "app.test:8080": "8080", "app.test:": "80", "[::1]": "80", "[::1]:81": "81",
		"app.test:forged": "80", "app.test:99999": "80",
	} {
		equal(t, host+" "+(&Request{Request: &http.Request{Host: host}}).port(), host+" "+want)
	}
}
