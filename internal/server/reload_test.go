package server

import (
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"dormouse/config"
)

func TestReloadRestoresAndReportsWhatOnlyARestartCanChange(t *testing.T) {
	current, want, next := config.DefaultServer(), config.DefaultServer(), config.DefaultServer()
	want.Docker.RequireLabel, next.Docker.RequireLabel = "reloadable", "reloadable"
	next.HTTP = ":81"
	next.Docker.Enabled = false
	next.Docker.Host = "unix:///other.sock"
	next.Docker.TenantSubnets = netip.MustParsePrefix("192.0.2.0/24")
	next.Swarm = config.Swarm{Enabled: true, Host: "unix:///other.sock"}
	next.Proxmox.URL = "https://other.test"

	var keys []string
	for _, f := range restoreFixed(&next, &current) {
		keys = append(keys, strings.TrimPrefix(f.Place, "the server file: "))
	}
	if got := strings.Join(keys, " "); got != "http docker.enabled docker.host docker.tenant_subnets swarm.enabled swarm.host proxmox" {
		t.Errorf("reported %s", got)
	}
	if !reflect.DeepEqual(next, want) {
		t.Errorf("got %+v; want %+v", next, want)
	}
}
