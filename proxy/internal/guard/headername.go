package guard

import (
	"maps"
	"net/http"
	"slices"
)

// sameName reports whether an app might take two header names for one. CGI and
// its successors read an underscore as a hyphen, PHP a dot too, and some servers
// every character that is neither a letter nor a digit.
func sameName(a, b string) bool {
	if len(a) != len(b) {
		return false
	}
	for i := range len(a) {
		if a[i] != b[i] && foldNameByte(a[i]) != foldNameByte(b[i]) {
			return false
		}
	}
	return true
}

// foldNameByte maps a letter to lower case, and everything but letters and digits to a hyphen.
func foldNameByte(c byte) byte {
	switch {
	case 'A' <= c && c <= 'Z':
		return c - 'A' + 'a'
	case 'a' <= c && c <= 'z', '0' <= c && c <= '9':
		return c
	}
	return '-'
}

// hasNamePrefix reports whether a header name begins with one of prefixes, in any spelling.
func hasNamePrefix(name string, prefixes ...string) bool {
	return slices.ContainsFunc(prefixes, func(p string) bool { return len(name) >= len(p) && sameName(name[:len(p)], p) })
}

// hasNameSuffix reports whether a header name ends with one of suffixes, in any spelling.
func hasNameSuffix(name string, suffixes ...string) bool {
	return slices.ContainsFunc(suffixes, func(s string) bool { return len(name) >= len(s) && sameName(name[len(name)-len(s):], s) })
}

// nameIn reports whether name is one of names, in any spelling.
func nameIn(name string, names ...string) bool {
	return slices.ContainsFunc(names, func(other string) bool { return sameName(name, other) })
}

// removeHeader deletes a header from h, in every spelling that an app might take for it.
func removeHeader(h http.Header, name string) {
	maps.DeleteFunc(h, func(other string, _ []string) bool { return sameName(other, name) })
}
