package watcher

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"time"
	"unicode"
)

// maxQuoted bounds how much of a client's own text a [Visitor] repeats.
const maxQuoted = 80

// Visitor says who wants a lease, so that a [Status] can tell why a service is awake.
type Visitor struct {
	// What is a request's method, or words such as "a TCP connection".
	What        string
	Path, Agent string
	From        netip.Addr
}

func (v Visitor) String() string {
	clip := func(s string) string {
		if len(s) > maxQuoted {
			s = s[:maxQuoted] + "..."
		}
		return strings.Map(func(r rune) rune {
			if !unicode.IsPrint(r) { // it ends up on a terminal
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

// Visit is a context that names a visitor. It can be part of a larger value,
// where context.WithValue would cost each request an allocation.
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

// For returns a context for leases that are taken on behalf of what.
func For(ctx context.Context, what string) context.Context { return &Visit{ctx, Visitor{What: what}} }

func visitorOf(ctx context.Context) Visitor {
	if v, ok := ctx.Value(visitorKey{}).(*Visitor); ok {
		return *v
	}
	return Visitor{What: "dormouse's own work"}
}

// guestbook lists who has a lease. Its lines are reused, so signing allocates nothing.
type guestbook struct {
	lines []guest
	free  []int
	// last is who left most recently.
	last Visitor
}

type guest struct {
	Visitor
	since time.Time // zero on a free line
}

func (b *guestbook) sign(v Visitor) (line int) {
	if n := len(b.free); n > 0 {
		line, b.free = b.free[n-1], b.free[:n-1]
	} else {
		line, b.lines = len(b.lines), append(b.lines, guest{})
	}
	b.lines[line] = guest{v, time.Now()}
	return line
}

func (b *guestbook) leave(line int) {
	b.last, b.lines[line] = b.lines[line].Visitor, guest{}
	b.free = append(b.free, line)
}

// close gives the memory back, unless somebody is still there.
func (b *guestbook) close() {
	if len(b.free) == len(b.lines) {
		*b = guestbook{}
	}
}
