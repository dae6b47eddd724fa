package config

import (
	"fmt"
	"strings"

	"dormouse/internal/spelling"
)

// shortcuts maps each of GoDoxy's plural labels, which list one value for each
// alias, to the route setting that it stands for.
func shortcuts() map[string]string {
	plurals := map[string]string{
		"protos":                 "scheme",
		"protocols":              "scheme",
		"no_tls_verifies":        "no_tls_verify",
		"indexes":                "index",
		"proxy_protocol_headers": "relay_proxy_protocol_header",
	}
	for _, name := range []string{
		"port", "scheme", "host", "bind", "response_header_timeout", "ssl_server_name", "ssl_trusted_certificate",
		// These settings are not supported. They are expanded so that each is reported on the route that it concerns.
		"root", "spa", "agent", "max_conns_per_host", "disable_compression", "ssl_certificate", "ssl_certificate_key",
		"inbound_mtls_profile", "rule_file", "tls_termination",
	} {
		plurals[name+"s"] = name
	}
	return plurals
}

// expandShortcut turns a plural label such as proxy.ports=80,81 into the labels
// #1.port=80 and #2.port=81. It returns nil for any other label.
func expandShortcut(label routeLabel) []routeLabel {
	var expanded []routeLabel
	for plural, setting := range shortcuts() {
		if !spelling.Equal(plural, label.path) {
			continue
		}
		// An empty item keeps its position, or the later items would go to the wrong aliases.
		items := strings.Split(label.value, ",")
		if words := strings.Fields(label.value); len(items) == 1 && len(words) > 1 {
			items = words
		}
		for i, item := range items {
			expanded = append(expanded, routeLabel{name: label.name, path: fmt.Sprintf("#%d.%s", i+1, setting), value: item, shortcut: true})
		}
	}
	return expanded
}
