package proxy

import (
	"context"
	"net"
	"strconv"

	"dormouse/config"
	"dormouse/watcher"
)

// static is the service of a route to an address that never sleeps. It lasts as long as the route.
type static struct {
	target watcher.Target
	end    context.CancelFunc
}

func newStatic(ctx context.Context, route *config.Route) *static {
	s := &static{target: watcher.Target{Address: net.JoinHostPort(route.Host, strconv.Itoa(int(route.Port)))}}
	s.target.Context, s.end = context.WithCancel(ctx)
	return s
}

func (s *static) Lease(_ context.Context, route *config.Route) (watcher.Lease, error) {
	return s.LeaseQuietly(route)
}

func (s *static) LeaseIfAwake(_ context.Context, route *config.Route) (watcher.Lease, error) {
	return s.LeaseQuietly(route)
}

func (s *static) LeaseQuietly(*config.Route) (watcher.Lease, error) {
	if s.target.Context.Err() != nil {
		return watcher.Lease{}, watcher.ErrGone
	}
	return watcher.Lease{Target: &s.target}, nil
}

func (*static) Progress() watcher.Progress { return watcher.Progress{Over: true} }

// isStatic tells a route whose address no second look can change.
func (r *Route) isStatic() bool {
	_, is := r.Service.(*static)
	return is
}

// attachStatics gives a service to each route that has none, and returns those
// that are no longer needed. p.mu is held.
func (p *Proxy) attachStatics(routes []Route) (unused map[*config.Route]*static) {
	unused, p.statics = p.statics, map[*config.Route]*static{}
	for i, r := range routes {
		if r.Service != nil {
			continue
		}
		s := unused[r.Route]
		if delete(unused, r.Route); s == nil {
			s = newStatic(p.alive, r.Route)
		}
		routes[i].Service, p.statics[r.Route] = s, s
	}
	return unused
}
