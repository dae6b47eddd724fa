package watcher

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"unicode"
)

// maxQuoted bounds how much of a client's own text a [Visitor] repeats.
const maxQuoted = 80

// Visitor says who asks for a lease, so that a [Status] can report why a service is awake.
type Visitor struct {
	// What is a request's method, or words such as "a TCP connection".
	What        string
	Path, Agent string
	From        netip.Addr
}

// String describes the visitor in one line. Text from the client is shortened and made printable.
func (v Visitor) String() string {
	clip := func(s string) string {
		if len(s) > maxQuoted {
			s = s[:maxQuoted] + "..."
		}
		return strings.Map(func(r rune) rune {
			if !unicode.IsPrint(r) { // the text ends up on a terminal
				return unicode.ReplacementChar
			}
			return r
		}, s)
	}
	text := strings.TrimSpace(clip(v.What) + " " + clip(v.Path))
	if v.From.IsValid() {
		text += " from " + v.From.Unmap().String()
	}
	if v.Agent != "" {
		text += fmt.Sprintf(" (%s)", clip(v.Agent))
	}
	return text
}

// Visit is a context that carries a [Visitor]. It can be embedded in a larger value,
// whereas context.WithValue would cost each request an allocation.
type Visit struct {
	context.Context
	Visitor
}

type visitorKey struct{}

// Value implements [context.Context].
func (v *Visit) Value(key any) any {
	if key == (visitorKey{}) {
		return &v.Visitor
	}
	return v.Context.Value(key)
}

// For returns a context whose leases are attributed to a visitor with the description what.
func For(ctx context.Context, what string) context.Context { return &Visit{ctx, Visitor{What: what}} }

// visitorOf returns the visitor that ctx carries, or else a visitor that stands for dormouse itself.
func visitorOf(ctx context.Context) Visitor {
	if v, ok := ctx.Value(visitorKey{}).(*Visitor); ok {
		return *v
	}
	return Visitor{What: "dormouse's own work"}
}

// HTTPVisit is the [Visit] of an HTTP client. While the client waits for a wake, probes also use its Host.
type HTTPVisit struct {
	Visit
	Host string
}

type hostKey struct{}

// Value implements [context.Context].
func (v *HTTPVisit) Value(key any) any {
	if key == (hostKey{}) {
		return v.Host
	}
	return v.Visit.Value(key)
}

// HostOf returns the host of the [HTTPVisit] that ctx is derived from, if there is one.
func HostOf(ctx context.Context) string {
	host, _ := ctx.Value(hostKey{}).(string)
	return host
}
