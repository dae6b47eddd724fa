// Package proxmox is the provider for LXC guests of a Proxmox VE host or cluster. The API has no
// events, exit codes, signals or exec; docs/proxmox.md says what replaces each.
//
// The lock order is guest.refreshing, which is held across a request, then Provider.mu, which never is.
package proxmox

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/provider"
)

// listConcurrency limits how many guests List inspects at once. A node has three API workers.
const listConcurrency = 3

// Provider is a [provider.Provider] for the declared guests. The id of a guest is its declared name.
type Provider struct {
	api *client

	mu       sync.Mutex // guards the fields below and every guest; never held during a request
	guests   map[string]*guest
	listedAt time.Time
	watchers map[*eventQueue]struct{}
	// formerNames has the guests that the last Redeclare renamed, by their old names, for calls that were under way.
	formerNames map[string]*guest
}

// New returns a provider for the guests in settings, without contacting Proxmox.
func New(settings config.Proxmox) (*Provider, error) {
	api, err := newClient(settings.ProxmoxAPI)
	if err != nil {
		return nil, err
	}
	p := &Provider{api: api, watchers: map[*eventQueue]struct{}{}}
	p.Declare(settings.Guests)
	return p, nil
}

// Close closes idle connections to Proxmox. Guests stay as they are.
func (p *Provider) Close() { p.api.http.CloseIdleConnections() }

// Declare replaces the set of guests. A guest that is left out is no longer listed, and stays as it is in Proxmox.
func (p *Provider) Declare(guests []config.Guest) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.declareLocked(guests)
}

// Redeclare is like [Provider.Declare], except that a guest that is declared under another name keeps
// what is known of it, such as its suspension. The result maps its old name to the new one.
func (p *Provider) Redeclare(guests []config.Guest) (renamed map[string]string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	renamed, p.formerNames = map[string]string{}, map[string]*guest{}
	for name, g := range maps.Clone(p.guests) {
		keepsName := slices.ContainsFunc(guests, func(declared config.Guest) bool { return declared.Name == name })
		i := slices.IndexFunc(guests, func(declared config.Guest) bool { return declared.VMID == g.vmid && p.guests[declared.Name] == nil })
		if keepsName || i < 0 {
			continue
		}
		p.notifyLocked(provider.ListChanged, g)
		delete(p.guests, name)
		g.name = guests[i].Name
		p.guests[g.name], p.formerNames[name], renamed[name] = g, g, g.name
	}
	p.declareLocked(guests)
	return renamed
}

// declareLocked replaces the set of guests, keeps what is known of those whose name and VMID are
// unchanged, and notifies the running Watch calls of each difference.
func (p *Provider) declareLocked(guests []config.Guest) {
	before := p.guests
	p.guests = make(map[string]*guest, len(guests))
	for _, declared := range guests {
		g := before[declared.Name]
		delete(before, declared.Name)
		if g == nil || g.vmid != declared.VMID {
			g = &guest{name: declared.Name, vmid: declared.VMID, refreshing: syncx.NewSemaphore(1), state: provider.Stopped}
		}
		if !reflect.DeepEqual(g.declared, declared) {
			p.notifyLocked(provider.ListChanged, g)
		}
		g.declared, p.guests[g.name] = declared, g
	}
	for _, g := range before {
		p.notifyLocked(provider.ListChanged, g)
	}
}

func (p *Provider) withLock(do func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	do()
}

// guest returns the guest with the given name or former name, or [provider.ErrNotFound].
func (p *Provider) guest(id string) (*guest, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if g := cmp.Or(p.guests[id], p.formerNames[id]); g != nil {
		return g, nil
	}
	return nil, fmt.Errorf("%w: %s", provider.ErrNotFound, id)
}

// List implements [provider.Provider]. A guest that cannot be inspected is listed as it was
// last seen, so that a node that is down does not hide the guests of other nodes.
func (p *Provider) List(ctx context.Context) ([]provider.Container, error) {
	if _, err := p.listResources(ctx); err != nil {
		return nil, err
	}
	var guests []*guest
	p.withLock(func() {
		guests = slices.SortedFunc(maps.Values(p.guests), func(a, b *guest) int { return cmp.Compare(a.name, b.name) })
	})
	inspecting, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	containers := make([]provider.Container, len(guests))
	var group errgroup.Group
	group.SetLimit(listConcurrency)
	for i, g := range guests {
		group.Go(func() error {
			containers[i], _ = p.inspect(inspecting, g) // if a later poll disagrees, the guest is inspected again
			return ctx.Err()
		})
	}
	return containers, group.Wait()
}

// Exec implements [provider.Runtime]. It always fails, since the API of Proxmox cannot run commands in a guest.
func (p *Provider) Exec(_ context.Context, id string, _ []string) (provider.ExecResult, error) {
	_, err := p.guest(id)
	if err == nil {
		err = fmt.Errorf("%w: Proxmox's API runs no commands in a guest", provider.ErrRefused)
	}
	return provider.ExecResult{}, err
}
