package proxmox

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"dormouse/provider"
	"dormouse/provider/internal/poll"
)

const (
	// addressTimeout is how long after its start a guest may take to get an address.
	addressTimeout = time.Minute
	// maxDevices is how many network devices Proxmox allows a guest.
	maxDevices = 32
)

// device is a network device in a guest's configuration. ip and ip6 are each an address
// with its prefix length, a word such as "dhcp" or "manual", or empty.
type device struct{ name, ip, ip6 string }

// link is a network interface inside a running guest.
type link struct {
	Name string
	// Inet and Inet6 are the last address of each family. Older versions of Proxmox report nothing else.
	Inet, Inet6 string
	Addresses   []struct {
		IP string `json:"ip-address"`
	} `json:"ip-addresses"`
}

// refreshAddress finds a running guest's IP address in its configuration or its interfaces. If the
// address is new and the guest has not restarted meanwhile, it stores it and notifies the running
// Watch calls. It does nothing if no route needs the address.
func (p *Provider) refreshAddress(ctx context.Context, g *guest) error {
	p.mu.Lock()
	needed, name, started := g.needsAddressLocked(), g.declared.Interface, g.run.started
	p.mu.Unlock()
	if !needed {
		return nil
	}
	return p.onNode(ctx, g, func(node string) error {
		var settings map[string]any
		// Without current=1, pending changes that apply from the next start would be included.
		if err := p.api.get(ctx, g.path(node, "config?current=1"), &settings); err != nil {
			return err
		}
		d := chooseDevice(settings, name)
		ip := parseAddress(cmp.Or(d.ip, d.ip6))
		if !ip.IsValid() { // the device has no static address
			var links []link
			if err := p.api.get(ctx, g.path(node, "interfaces"), &links); err != nil {
				return fmt.Errorf("ask for its address, which host would spare: %w", err)
			}
			ip = d.addressAmong(links)
		}
		p.withLock(func() {
			if ip.IsValid() && ip.String() != g.run.host && started.Equal(g.run.started) {
				g.run.host = ip.String()
				p.notifyLocked(provider.StateChanged, g)
			}
		})
		return nil
	})
}

// chooseDevice returns the named device in a guest's configuration, or the first if name is empty. If there is no such
// device, the result has only name. Using the configuration excludes bridges that the guest made for itself, such as docker0.
func chooseDevice(settings map[string]any, name string) device {
	for i := range maxDevices {
		line, _ := settings[fmt.Sprint("net", i)].(string)
		options := map[string]string{}
		for option := range strings.SplitSeq(line, ",") {
			key, value, _ := strings.Cut(option, "=")
			options[key] = value
		}
		if line != "" && (name == "" || name == options["name"]) {
			return device{options["name"], options["ip"], options["ip6"]}
		}
	}
	return device{name: name}
}

// addressAmong returns the device's address among the guest's interfaces, or the zero address if it
// has none yet. It skips link-local addresses. It prefers IPv4, and accepts nothing else if the device
// uses DHCP: an IPv6 address often arrives first, and few apps listen there.
func (d device) addressAmong(links []link) (v6 netip.Addr) {
	var candidates []string
	for _, l := range links {
		if l.Name == d.name {
			for _, a := range l.Addresses {
				candidates = append(candidates, a.IP)
			}
			candidates = append(candidates, l.Inet, l.Inet6)
		}
	}
	for _, candidate := range candidates {
		switch ip := parseAddress(candidate); {
		case ip.IsLinkLocalUnicast():
		case ip.Is4():
			return ip
		case !v6.IsValid() && d.ip != "dhcp":
			v6 = ip
		}
	}
	return v6
}

// parseAddress parses an IP address and drops any prefix length. It returns the zero address for a word such as "dhcp".
func parseAddress(s string) netip.Addr {
	s, _, _ = strings.Cut(s, "/")
	ip, _ := netip.ParseAddr(s)
	return ip
}

// awaitAddress waits until the guest has an address, needs none, or has stopped.
// It fails addressTimeout after the guest's start.
func (p *Provider) awaitAddress(ctx context.Context, g *guest) error {
	return poll.Until(ctx, pollDelay, func() (bool, error) {
		if _, err := p.inspect(ctx, g); err != nil {
			return false, err
		}
		p.mu.Lock()
		defer p.mu.Unlock()
		if g.lacksAddressLocked() && time.Since(g.run.started) > addressTimeout {
			return false, fmt.Errorf("it has no address after %s; check its network, or set its host or interface", addressTimeout)
		}
		return !g.lacksAddressLocked(), nil
	})
}
