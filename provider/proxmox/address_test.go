package proxmox_test

import (
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv/pve"
	"dormouse/provider"
)

func TestAddressIsThatOfTheConfiguredInterface(t *testing.T) {
	addresses := map[string][]string{
		"docker0": {"127.0.0.17"}, "eth0": {"::1", "127.0.0.2"}, "eth1": {"127.0.0.3"}, "six": {"fe80::1", "::1"},
	}
	for name, test := range map[string]struct {
		net             []string
		host, nic, want string
		old             bool
	}{
		"static":      {net: []string{"name=eth0,gw=127.0.0.254,ip=127.0.0.9/24"}, want: "127.0.0.9"},
		"static IPv6": {net: []string{"name=eth0,ip6=::1/64"}, want: "::1"},
		"DHCP":        {net: []string{"name=eth0,ip=dhcp,ip6=auto", "name=eth1,ip=127.0.0.3/24"}, want: "127.0.0.2"},
		"old version": {net: []string{"name=eth0,ip=dhcp"}, old: true, want: "127.0.0.2"},
		"manual":      {net: []string{"name=eth0,ip=manual"}, want: "127.0.0.2"},
		"IPv6 alone":  {net: []string{"name=six,ip6=auto"}, want: "::1"},
		"chosen":      {net: []string{"name=eth0,ip=127.0.0.9/24", "name=eth1,ip=dhcp"}, nic: "eth1", want: "127.0.0.3"},
		"declared":    {host: "localhost", want: "localhost"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, pve.Guest{Net: test.net, Addresses: addresses})
			r.cluster.Set(pve.Cluster{Old: test.old})
			declared := declare("wiki", wiki)
			declared.Host, declared.Interface = test.host, test.nic
			r.p.Declare([]config.Guest{declared})
			if got := host(r.start()); got != test.want {
				t.Errorf("host = %q; want %q", got, test.want)
			}
		})
	}
}

func guestWithoutAddress() pve.Guest {
	return pve.Guest{Addresses: map[string][]string{"eth0": {"::1", "fe80::1"}}}
}

func (r *rig) assignAddress(ip string) {
	r.cluster.Edit(wiki, func(g *pve.Guest) { g.Addresses = map[string][]string{"eth0": {ip}} })
}

func TestStartWaitsForADHCPAddress(t *testing.T) {
	r := newRig(t, guestWithoutAddress())
	for _, ip := range []string{"127.0.0.2", "127.0.0.3"} {
		started := make(chan error, 1)
		go func() { started <- r.p.Start(t.Context(), "wiki") }()
		r.awaitRequests(3, "/interfaces")
		r.assignAddress(ip)
		r.must(<-started)
		if got := host(r.is("wiki", provider.Running)); got != ip {
			t.Errorf("host = %q; want %q", got, ip)
		}
		r.must(r.p.Stop(t.Context(), "wiki", "SIGKILL", 0))
		r.cluster.Edit(wiki, func(g *pve.Guest) { g.Addresses = nil })
	}
}

func TestDHCPAddressAfterAnOutsideStartIsReported(t *testing.T) {
	r := newRig(t, guestWithoutAddress())
	r.watch()
	r.cluster.Start(wiki)
	r.awaitRequests(4, "/interfaces")
	r.assignAddress("127.0.0.2")
	r.until("the address is known", func() bool { return host(r.seen) == "127.0.0.2" })
}

func TestStartGivesUpOnAnAddress(t *testing.T) {
	r := newRig(t, guestWithoutAddress())
	r.cluster.Start(wiki)
	r.cluster.Age(wiki, 2*time.Minute)
	fails(t, r.p.Start(t.Context(), "wiki"), nil, "no address", "host")
}

func TestGuestWithoutRoutesNeedsNoAddress(t *testing.T) {
	r := newRig(t, guestWithoutAddress())
	r.p.Declare([]config.Guest{{VMID: wiki, Service: config.Service{Name: "wiki"}}})
	r.start()
}
