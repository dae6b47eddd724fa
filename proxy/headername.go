package proxy

import (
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

func foldNameByte(c byte) byte {
	switch {
	case 'A' <= c && c <= 'Z':
		return c - 'A' + 'a'
	case 'a' <= c && c <= 'z', '0' <= c && c <= '9':
		return c
	}
	return '-'
}

func hasNamePrefix(name, prefix string) bool {
	return len(name) >= len(prefix) && sameName(name[:len(prefix)], prefix)
}

func hasNameSuffix(name, suffix string) bool {
	return len(name) >= len(suffix) && sameName(name[len(name)-len(suffix):], suffix)
}

// nameIn reports whether name is one of names, in any spelling.
func nameIn(name string, names ...string) bool {
	return slices.ContainsFunc(names, func(other string) bool { return sameName(name, other) })
}

// hide removes a header, under each spelling that an app might read as it.
func hide(h http.Header, name string) {
	for other := range h {
		if sameName(other, name) {
			delete(h, other)
		}
	}
}
