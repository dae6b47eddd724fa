package engine

import (
	"context"

	"dormouse/config"
	"dormouse/provider/proxmox"
)

// Proxmox returns the table's entry for the LXC guests of Proxmox VE.
func Proxmox() *Engine {
	return &Engine{
		Name:     "proxmox",
		enabled:  func(s *config.Server) bool { return s.Proxmox.URL != "" },
		fixed:    func(s *config.Server) []Setting { return []Setting{{"proxmox", &s.Proxmox.ProxmoxAPI}} },
		open:     openProxmox,
		declared: declaredGuests,
	}
}

// openProxmox makes the client for Proxmox, without contacting it.
func openProxmox(settings *config.Server, _ Env) (Client, error) {
	p, err := proxmox.New(settings.Proxmox)
	if err != nil {
		return Client{}, err
	}
	redeclare := func(next *config.Server, _ func(string)) map[string]string { return p.Redeclare(next.Proxmox.Guests) }
	// All nodes use one key. The address cannot be part of it, since each host of a Proxmox cluster has its own.
	noID := func(context.Context) (string, error) { return "", nil }
	return Client{Provider: p, Close: p.Close, Redeclare: redeclare, ClusterKey: clusterKey("proxmox", noID, "")}, nil
}

// declaredGuests returns the services that the server file runs as Proxmox guests.
func declaredGuests(settings *config.Server) (services []*config.Service) {
	for i := range settings.Proxmox.Guests {
		services = append(services, &settings.Proxmox.Guests[i].Service)
	}
	return services
}
