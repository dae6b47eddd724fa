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
	memory     = 32 << 20
	cpuShare   = 0.25
	processors = 2
)

// here returns the guest of a request, if it is on the node that was asked.
func (s *Server) here(r *http.Request) *guest {
	if g := s.guests[vmid(r)]; g != nil && g.Node == r.PathValue("node") {
		return g
	}
	return nil
}

func missing(r *http.Request) string {
	return fmt.Sprintf("Configuration file 'nodes/%s/lxc/%d.conf' does not exist", r.PathValue("node"), vmid(r))
}

func (s *Server) about(describe func(*guest) any) handler {
	return func(r *http.Request) any {
		if g := s.here(r); g != nil {
			return describe(g)
		}
		return refuse(http.StatusInternalServerError, "%s", missing(r))
	}
}

func (g *guest) figures() map[string]any {
	if g.pid == 0 {
		return map[string]any{"status": "stopped", "uptime": 0, "mem": 0, "cpu": 0}
	}
	return map[string]any{"status": "running", "uptime": int(time.Since(g.started).Seconds()), "mem": memory, "cpu": cpuShare}
}

// resources is current about where guests are, and behind about what they do.
func (s *Server) resources(*http.Request) any {
	list := []any{map[string]any{"id": "qemu/900", "type": "qemu", "vmid": 900, "node": "pve1", "status": "running"}}
	for _, g := range s.guests {
		entry := map[string]any{"id": fmt.Sprint("lxc/", g.VMID), "type": "lxc", "vmid": g.VMID, "node": g.Node, "status": "unknown", "maxcpu": processors}
		maps.Copy(entry, g.listed)
		if g.Denied != "VM.Audit" {
			list = append(list, entry)
		}
		if !s.cluster.Stale && !slices.Contains(s.cluster.Down, g.Node) {
			g.listed = g.figures()
		}
	}
	return list
}

func (s *Server) status(g *guest) any {
	if g.delay--; g.delay == 0 {
		s.workers.Go(g.delegated)
	}
	status := g.figures()
	status["vmid"], status["type"], status["cpus"] = g.VMID, "lxc", processors
	if g.pid != 0 {
		status["pid"] = g.pid
	}
	return status
}

func settings(g *guest) any {
	settings := map[string]any{"arch": "amd64", "cores": processors, "unprivileged": 1}
	for i, line := range g.Net {
		settings[fmt.Sprint("net", i)] = line
	}
	return settings
}

func (s *Server) interfaces(g *guest) any {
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
