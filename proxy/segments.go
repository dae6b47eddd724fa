package proxy

import (
	"encoding/hex"
	"net/url"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// maxDecodings is how often a path may be unescaped between us and the code that acts on it.
const maxDecodings = 4

// segment is what some app may take for a segment of a path.
type segment struct {
	// name is in lower case, and has none of the characters that some apps ignore.
	name string
	// optional is set if some apps skip the segment.
	optional bool
	// dots is set if some apps take it for . or ..
	dots bool
}

// segments stands for all readings of a path at once: each is the list without some of its optional segments.
type segments []segment

// isPlainPath reports whether every app divides a path, as it was sent, into the same segments. Most paths are plain.
func isPlainPath(raw string) bool {
	for i := range len(raw) {
		if !isPlainByte(raw[i]) {
			return false
		}
	}
	return !strings.Contains(raw, "//") && !strings.Contains(raw, "./") && !strings.HasSuffix(raw, ".")
}

// possibleSegments divides a path, as it was sent, wherever some app would.
func possibleSegments(raw string) segments {
	var all segments
	// In //host/path, URL parsers take the first name for a host.
	hostAhead := false
	for part := range strings.SplitSeq(strings.TrimPrefix(raw, "/"), "/") {
		first := len(all)
		all = all.appendPart(normalizePart(part))
		if first == 0 {
			hostAhead = all[0].name == ""
		}
		if hostAhead {
			for i := first; i < len(all); i++ {
				hostAhead = hostAhead && all[i].optional
				all[i].optional = true
			}
		}
	}
	return all
}

// appendPart adds the segments of what stood between two slashes, once it is unescaped.
func (s segments) appendPart(part string) segments {
	// Parameters are cut up to the next slash. Whether an escaped one counts depends on the app.
	inParameters := false
	for afterSlash := true; ; {
		// Besides slashes and parameters, these end the path for an app that unescapes it before it parses it.
		end := strings.IndexAny(part, "/\\;?#\x00")
		if end < 0 {
			return s.appendName(part, inParameters, afterSlash)
		}
		s = s.appendName(part[:end], inParameters, afterSlash)
		inParameters = inParameters || part[end] == ';'
		afterSlash = part[end] == '/' || part[end] == '\\'
		part = part[end+1:]
	}
}

// appendName adds one segment, or two if it has a control character: some apps drop those, and others stop at the first.
func (s segments) appendName(name string, optional, afterSlash bool) segments {
	if end := strings.IndexFunc(name, isInvisible); end >= 0 {
		s = s.appendName(name[:end], true, afterSlash)
		name = strings.Join(strings.FieldsFunc(name, isInvisible), "")
	}
	name, _, _ = strings.Cut(name, "::$") // the kind of a stream, on Windows
	name = strings.TrimSpace(name)
	dots := afterSlash && (name == "." || name == "..")
	name = strings.TrimRight(name, ". ") // as Windows does
	return append(s, segment{name: name, optional: optional || name == "", dots: dots})
}

func isInvisible(r rune) bool { return unicode.In(r, unicode.Cc, unicode.Cf) }

// normalizePart unescapes a part of a path, and gives one form to all characters that some app takes for the same.
func normalizePart(part string) string {
	for range maxDecodings {
		part = unescapeLeniently(part)
	}
	var text strings.Builder
	for part = norm.NFKC.String(part); part != ""; {
		r, size := utf8.DecodeRuneInString(part)
		if size == 1 {
			r = rune(part[0]) // what is not UTF-8 is read as Latin-1, which has spaces of its own
		}
		text.WriteRune(unicode.ToLower(unicode.ToUpper(r))) // by way of I, a dotless i becomes i
		part = part[size:]
	}
	return text.String()
}

// unescapeLeniently keeps a percent sign that begins no escape, where url.PathUnescape would fail.
func unescapeLeniently(s string) string {
	if !strings.Contains(s, "%") {
		return s
	}
	text := make([]byte, 0, len(s))
	for i := 0; i < len(s); i++ {
		c := s[i]
		if c == '%' && i+2 < len(s) {
			var decoded [1]byte
			if _, err := hex.Decode(decoded[:], []byte(s[i+1:i+3])); err == nil {
				c, i = decoded[0], i+2
			}
		}
		text = append(text, c)
	}
	return string(text)
}

// usualReading returns the target that most apps would serve for u: unescaped once, and
// without parameters, backslashes or empty segments. It reports whether a rule that compares
// text could tell the two apart, other than by escapes that a path cannot do without.
func usualReading(u *url.URL) (usual *url.URL, differs bool) {
	if u.RawPath == "" && !strings.ContainsAny(u.Path, `;\`) && !strings.Contains(u.Path, "//") {
		return u, false
	}
	var path strings.Builder
	for part := range strings.SplitSeq(strings.ReplaceAll(u.Path, `\`, "/"), "/") {
		if name, _, _ := strings.Cut(part, ";"); name != "" {
			path.WriteString("/" + name)
		}
	}
	if path.Len() == 0 || strings.HasSuffix(u.Path, "/") {
		path.WriteByte('/')
	}
	return &url.URL{Path: path.String(), RawQuery: u.RawQuery}, path.String() != u.Path || hasNeedlessEscape(u.RawPath)
}

// hasNeedlessEscape reports whether a path escapes a character that a plain path may have.
func hasNeedlessEscape(raw string) bool {
	for i := 0; i+2 < len(raw); i++ {
		if raw[i] == '%' && isPlainByte(unescapeLeniently(raw[i : i+3])[0]) {
			return true
		}
	}
	return false
}

func isPlainByte(c byte) bool { return isAlphanumeric(c) || strings.IndexByte("/.-_~@$", c) >= 0 }

func (s segments) hasDots() bool {
	return slices.ContainsFunc(s, func(each segment) bool { return each.dots })
}

// mayBeginWith reports whether some reading of the path begins with the segments of prefix.
func (s segments) mayBeginWith(prefix string) bool {
	wanted := strings.Split(strings.TrimPrefix(prefix, "/"), "/")
	// matched[n] is set while some reading so far consists of the first n wanted segments.
	matched := make([]bool, len(wanted)+1)
	matched[0] = true
	for _, each := range s {
		for n := len(wanted) - 1; n >= 0; n-- {
			if matched[n] && strings.EqualFold(each.name, strings.TrimRight(wanted[n], ".")) {
				matched[n+1] = true
			}
			matched[n] = matched[n] && each.optional
		}
		if matched[len(wanted)] {
			return true
		}
		if !slices.Contains(matched, true) {
			break
		}
	}
	return false
}
