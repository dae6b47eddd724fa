package proxmox

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"dormouse/provider"
)

// resource is a guest in the cluster's list. Node is current. The rest is as
// the node last reported it, which it does every ten seconds.
type resource struct {
	VMID       int
	Type, Node string
	// Status is "unknown" once the node has been silent for five minutes.
	Status string
	Uptime int64
	// CPU is the share of MaxCPU processors that was in use.
	CPU, MaxCPU float64
}

// survey finds every guest in one request, and returns them by VMID.
func (p *Provider) survey(ctx context.Context) (map[int]resource, error) {
	var all []resource
	if err := p.api.get(ctx, "/cluster/resources?type=vm", &all); err != nil {
		return nil, err
	}
	found := make(map[int]resource, len(all))
	for _, r := range all {
		if r.Type == "lxc" {
			found[r.VMID] = r
		}
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	for _, g := range p.guests {
		r := found[g.vmid]
		if g.node != "" && r.Node != "" && r.Node != g.node {
			p.tell(provider.StateChanged, g)
		}
		// One that drops out keeps its node, which can say whether it is gone or forbidden.
		if r.Node != "" {
			g.node = r.Node
		}
		if !p.surveyed.IsZero() {
			g.cpu += time.Duration(r.CPU * r.MaxCPU * float64(now.Sub(p.surveyed)))
		}
	}
	p.surveyed = now
	return found, nil
}

// onNode makes a request of the guest's node, and follows a guest that has moved.
func (p *Provider) onNode(ctx context.Context, g *guest, request func(node string) error) error {
	var node string
	var err error
	if p.locked(func() { node = g.node }); node != "" {
		err = request(node)
		// Whether the old node lacks the guest, is down or has left the cluster, the answer is a 5xx.
		if r, refused := errors.AsType[*refusal](err); !refused || r.status < http.StatusInternalServerError {
			return err
		}
	}
	found, surveyErr := p.survey(ctx)
	switch now := found[g.vmid].Node; {
	case surveyErr != nil:
		return surveyErr
	case now == "":
		return fmt.Errorf("%w: Proxmox shows no LXC guest %d; check vmid, and that %s has VM.Audit on it", provider.ErrNotFound, g.vmid, p.api.TokenID)
	case now != node:
		return request(now)
	}
	return err
}

func (g *guest) path(node, rest string) string {
	return fmt.Sprintf("/nodes/%s/lxc/%d/%s", url.PathEscape(node), g.vmid, rest)
}

// ask learns the guest's state from its node.
func (p *Provider) ask(ctx context.Context, g *guest) (s status, err error) {
	if err := g.asking.Acquire(ctx); err != nil {
		return s, err
	}
	defer g.asking.Release()
	err = p.onNode(ctx, g, func(node string) error { return p.api.get(ctx, g.path(node, "status/current"), &s) })
	if err == nil || errors.Is(err, provider.ErrNotFound) {
		p.locked(func() {
			if g.record(s) {
				p.tell(provider.StateChanged, g)
			}
		})
	}
	return s, err
}

// Inspect implements [provider.Runtime]. A declared guest that Proxmox lacks is
// stopped: its service stays in sight, and each start says what is wrong.
func (p *Provider) Inspect(ctx context.Context, id string) (provider.Container, error) {
	g, err := p.guest(id)
	if err != nil {
		return provider.Container{}, err
	}
	return p.inspect(ctx, g)
}

// inspect returns what was last known, even with an error.
func (p *Provider) inspect(ctx context.Context, g *guest) (c provider.Container, err error) {
	s, err := p.ask(ctx, g)
	if err == nil && s.running() {
		err = p.findAddress(ctx, g)
	}
	p.locked(func() { c = g.container() })
	if err != nil && !errors.Is(err, provider.ErrNotFound) {
		return c, fmt.Errorf("inspect guest %d: %w", g.vmid, err)
	}
	return c, nil
}
