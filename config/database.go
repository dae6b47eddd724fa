package config

import "strings"

// parseDatabase never quotes the URL, since it may hold a password.
func parseDatabase(s string) (Secret, error) {
	scheme, rest, _ := strings.Cut(s, "://")
	if scheme != "postgres" && scheme != "postgresql" || rest == "" {
		return "", wrong("this is not a PostgreSQL URL", "write postgres://user:password@host:5432/name, or leave the setting out for SQLite")
	}
	// Part of such a password would be taken for the host or the name, which errors do show.
	if at := strings.LastIndexByte(rest, '@'); at >= 0 && strings.ContainsAny(rest[:at], "@/?#") {
		return "", wrong("it is not clear where the URL's password ends", "in a password or a parameter, write @ as %40, / as %2F, ? as %3F and # as %23")
	}
	return Secret(s), nil
}
