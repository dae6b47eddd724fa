package pve

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"
)

// A running guest uses this much.
const (
	memory   = 32 << 20
	cpuShare = 0.25
	cpus     = 2
)

// guestOnNodeLocked returns the guest that a request names, or nil if it is not on the node that the request names.
func (s *Server) guestOnNodeLocked(r *http.Request) *guest {
	if g := s.guests[vmid(r)]; g != nil && g.Node == r.PathValue("node") {
		return g
	}
	return nil
}

// missingGuestMessage returns Proxmox's message for a guest that is not on the node.
func missingGuestMessage(r *http.Request) string {
	return fmt.Sprintf("Configuration file 'nodes/%s/lxc/%d.conf' does not exist", r.PathValue("node"), vmid(r))
}

// guestHandler returns a handler that responds with what describe returns for the request's guest.
func (s *Server) guestHandler(describe func(*guest) any) handler {
	return func(r *http.Request) any {
		if g := s.guestOnNodeLocked(r); g != nil {
			return describe(g)
		}
		return newAPIError(http.StatusInternalServerError, "%s", missingGuestMessage(r))
	}
}

// statsLocked returns the guest's state, uptime and use of resources.
func (g *guest) statsLocked() map[string]any {
	if g.pid == 0 {
		return map[string]any{"status": "stopped", "uptime": 0, "mem": 0, "cpu": 0}
	}
	return map[string]any{"status": "running", "uptime": int(time.Since(g.started).Seconds()), "mem": memory, "cpu": cpuShare}
}

// resourcesLocked returns the cluster's list of guests. Their nodes are up to
// date, and their states are one request behind.
func (s *Server) resourcesLocked(*http.Request) any {
	list := []any{map[string]any{"id": "qemu/900", "type": "qemu", "vmid": 900, "node": "pve1", "status": "running"}}
	for _, g := range s.guests {
		entry := map[string]any{"id": fmt.Sprint("lxc/", g.VMID), "type": "lxc", "vmid": g.VMID, "node": g.Node, "status": "unknown", "maxcpu": cpus}
		maps.Copy(entry, g.listed)
		if g.Denied != "VM.Audit" {
			list = append(list, entry)
		}
		if !s.cluster.Stale && !slices.Contains(s.cluster.Down, g.Node) {
			g.listed = g.statsLocked()
		}
	}
	return list
}

// statusLocked returns a guest's present status, and counts down to any action of the high-availability manager.
func (s *Server) statusLocked(g *guest) any {
	g.delay--
	if g.delay == 0 {
		s.workers.Go(g.delegated)
	}
	status := g.statsLocked()
	status["vmid"], status["type"], status["cpus"] = g.VMID, "lxc", cpus
	if g.pid != 0 {
		status["pid"] = g.pid
	}
	return status
}

// settingsLocked returns a guest's configuration.
func settingsLocked(g *guest) any {
	settings := map[string]any{"arch": "amd64", "cores": cpus, "unprivileged": 1}
	for i, line := range g.Net {
		settings[fmt.Sprint("net", i)] = line
	}
	return settings
}

// interfacesLocked returns the network interfaces of a running guest, with their addresses.
func (s *Server) interfacesLocked(g *guest) any {
	if g.pid == 0 {
		return nil
	}
	links := []any{map[string]any{"name": "lo", "inet": "127.0.0.1/8", "inet6": "::1/128"}}
	for _, name := range slices.Sorted(maps.Keys(g.Addresses)) {
		link, all := map[string]any{"name": name}, []any{}
		for _, ip := range g.Addresses[name] {
			family, prefix := "inet", 24
			if strings.Contains(ip, ":") {
				family, prefix = "inet6", 64
			}
			link[family] = fmt.Sprint(ip, "/", prefix)
			all = append(all, map[string]any{"ip-address": ip, "ip-address-type": family, "prefix": prefix})
		}
		if !s.cluster.Old {
			link["ip-addresses"] = all
		}
		links = append(links, link)
	}
	return links
}
