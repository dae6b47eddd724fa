package config

import "strings"

// parseDatabase checks a PostgreSQL URL. Its errors never quote the URL, which may contain a password.
func parseDatabase(s string) (Secret, error) {
	scheme, rest, _ := strings.Cut(s, "://")
	if scheme != "postgres" && scheme != "postgresql" || rest == "" {
		return "", invalid("this is not a PostgreSQL URL", "write postgres://user:password@host:5432/name, or leave the setting out for SQLite")
	}
	// If the password contained one of these characters, part of it would be parsed as
	// the host or the database's name, which error messages do show.
	if at := strings.LastIndexByte(rest, '@'); at >= 0 && strings.ContainsAny(rest[:at], "@/?#") {
		return "", invalid("it is not clear where the URL's password ends", "in a password or a parameter, write @ as %40, / as %2F, ? as %3F and # as %23")
	}
	return Secret(s), nil
}
