package proxmox

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"dormouse/provider"
)

const (
	// addressPatience is how long after its start a guest is expected to get an address.
	addressPatience = time.Minute
	// maxDevices is how many network devices Proxmox allows a guest.
	maxDevices = 32
)

// device is a network device in a guest's configuration. ip and ip6 are each an
// address with its prefix, a word such as "dhcp" or "manual", or empty.
type device struct{ name, ip, ip6 string }

// link is a network interface inside a running guest.
type link struct {
	Name string
	// Inet and Inet6 are the last address of each family, and all that older versions tell.
	Inet, Inet6 string
	Addresses   []struct {
		IP string `json:"ip-address"`
	} `json:"ip-addresses"`
}

// findAddress learns where a running guest is, if anything needs to know.
func (p *Provider) findAddress(ctx context.Context, g *guest) error {
	var needed bool
	var name string
	var started time.Time
	if p.locked(func() { needed, name, started = g.needsAddress(), g.declared.Interface, g.run.started }); !needed {
		return nil
	}
	return p.onNode(ctx, g, func(node string) error {
		var settings map[string]any
		// Without current, changes that wait for the next start are mixed in.
		if err := p.api.get(ctx, g.path(node, "config?current=1"), &settings); err != nil {
			return err
		}
		d := chooseDevice(settings, name)
		ip := d.staticAddress()
		if !ip.IsValid() {
			var links []link
			if err := p.api.get(ctx, g.path(node, "interfaces"), &links); err != nil {
				return fmt.Errorf("ask for its address, which host would spare: %w", err)
			}
			ip = d.addressAmong(links)
		}
		p.locked(func() {
			if ip.IsValid() && ip.String() != g.run.host && started.Equal(g.run.started) {
				g.run.host = ip.String()
				p.tell(provider.StateChanged, g)
			}
		})
		return nil
	})
}

// chooseDevice returns the named device, or else the first. Going by the
// configuration keeps out bridges that the guest made for itself, such as docker0.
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

func (d device) staticAddress() netip.Addr {
	if d.ip == "" {
		return parseAddress(d.ip6)
	}
	return parseAddress(d.ip)
}

// addressAmong prefers IPv4, and holds out for it where DHCP is to bring it: an
// IPv6 address often comes first, and few apps listen there.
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

// parseAddress drops any prefix length, and returns the zero address for a word.
func parseAddress(s string) netip.Addr {
	s, _, _ = strings.Cut(s, "/")
	ip, _ := netip.ParseAddr(s)
	return ip
}

// awaitAddress holds a start back until the guest can be dialled, or has stopped.
func (p *Provider) awaitAddress(ctx context.Context, g *guest) error {
	return await(ctx, func() (done bool, err error) {
		if _, err = p.inspect(ctx, g); err != nil {
			return false, err
		}
		p.locked(func() {
			if done = !g.lacksAddress(); !done && time.Since(g.run.started) > addressPatience {
				err = fmt.Errorf("it has no address after %s; check its network, or set its host or interface", addressPatience)
			}
		})
		return done, err
	})
}
