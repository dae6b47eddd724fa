package uri

import (
	"encoding/hex"
	"net/url"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// maxDecodings is how many times a path may be unescaped between the proxy and the code that acts on it.
const maxDecodings = 4

// segment is what some app may take for a segment of a path.
type segment struct {
	// name is in lower case, and has none of the characters that some apps ignore.
	name string
	// optional is set if some apps skip the segment.
	optional bool
	// dots is set if some apps take the segment for "." or "..".
	dots bool
}

// Segments represents all readings of a path at once. Each reading is this list without some of its optional segments.
type Segments []segment

// IsPlainPath reports whether a path, as it was sent, has only letters, digits and "/.-_~@$", and no "//" and no
// segment that ends in a dot. Every app divides such a path alike. False means only that the path needs [PossibleSegments].
func IsPlainPath(raw string) bool {
	for i := range len(raw) {
		if !isPlainByte(raw[i]) {
			return false
		}
	}
	return !strings.Contains(raw, "//") && !strings.Contains(raw, "./") && !strings.HasSuffix(raw, ".")
}

// PossibleSegments divides a path, as it was sent, at every place where some app would divide it.
func PossibleSegments(raw string) Segments {
	var all Segments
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

// appendPart appends the segments in part, which is the unescaped text between two slashes of a path.
func (s Segments) appendPart(part string) Segments {
	// Apps cut parameters (";a=b") up to the next slash. Whether an escaped slash counts depends on the app.
	inParameters := false
	for afterSlash := true; ; {
		// Besides slashes and parameters, these characters end the path for an app that unescapes it before parsing it.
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

// appendName appends the segment called name, without the spaces and endings that some apps ignore. Only
// with afterSlash can it be a dot segment. If name has a control character, it appends two segments, since
// some apps drop such characters and other apps stop at the first one.
func (s Segments) appendName(name string, optional, afterSlash bool) Segments {
	if end := strings.IndexFunc(name, isInvisible); end >= 0 {
		s = s.appendName(name[:end], true, afterSlash)
		name = strings.Join(strings.FieldsFunc(name, isInvisible), "")
	}
	name, _, _ = strings.Cut(name, "::$") // on Windows, the type of a file stream follows this
	name = strings.TrimSpace(name)
	dots := afterSlash && (name == "." || name == "..")
	name = strings.TrimRight(name, ". ") // as Windows does
	return append(s, segment{name: name, optional: optional || name == "", dots: dots})
}

// isInvisible reports whether r is a control character or a formatting character.
func isInvisible(r rune) bool { return unicode.In(r, unicode.Cc, unicode.Cf) }

// normalizePart unescapes a part of a path up to maxDecodings times, and returns it in Unicode's NFKC form
// and in lower case, so that all characters which some app takes for the same have one form.
func normalizePart(part string) string {
	for range maxDecodings {
		part = unescapeLeniently(part)
	}
	var text strings.Builder
	for part = norm.NFKC.String(part); part != ""; {
		r, size := utf8.DecodeRuneInString(part)
		if size == 1 {
			r = rune(part[0]) // a byte that is not UTF-8 is read as Latin-1, which has spaces of its own
		}
		text.WriteRune(unicode.ToLower(unicode.ToUpper(r))) // by way of I, a dotless i becomes i
		part = part[size:]
	}
	return text.String()
}

// unescapeLeniently decodes percent escapes. It keeps a percent sign that begins no escape, where url.PathUnescape would fail.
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
				c = decoded[0]
				i += 2
			}
		}
		text = append(text, c)
	}
	return string(text)
}

// UsualReading returns the target that most apps would serve for u: unescaped once, and
// without parameters, backslashes or empty segments. differs is true if a rule that compares
// text could tell that target from u, other than by escapes that a path cannot do without.
func UsualReading(u *url.URL) (usual *url.URL, differs bool) {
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

// isPlainByte reports whether every app reads c, unescaped in a path, in the same way.
func isPlainByte(c byte) bool { return isAlphanumeric(c) || strings.IndexByte("/.-_~@$", c) >= 0 }

// HasDots reports whether some reading of the path has a "." or ".." segment.
func (s Segments) HasDots() bool {
	return slices.ContainsFunc(s, func(each segment) bool { return each.dots })
}

// MayBeginWith reports whether some reading of the path begins with the segments of prefix.
func (s Segments) MayBeginWith(prefix string) bool {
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

// SkipDecoded returns an escaped path without the part that decodes to its first n bytes.
func SkipDecoded(raw string, n int) string {
	for ; n > 0 && raw != ""; n-- {
		if raw[0] == '%' {
			raw = raw[2:] // net/http has refused a broken escape
		}
		raw = raw[1:]
	}
	return raw
}
