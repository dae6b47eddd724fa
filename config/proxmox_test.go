package config

import (
	"encoding/pem"
	"fmt"
	"net/http/httptest"
	"strings"
	"testing"
	"time"
)

const proxmoxAccess = "url: https://pve.example.com:8006\ntoken_id: dormouse@pve!wake\ntoken_secret: hunter2\n"

func loadProxmox(t *testing.T, dir, text string) (Proxmox, Faults) {
	t.Helper()
	root, err := readYAML(write(t, dir, "d.yaml", text))
	if err != nil {
		t.Fatal(err)
	}
	r := serverReader{Server{Defaults: Sleep{IdleTimeout: time.Hour}}, decoder{dir: dir}}
	r.read(root, r.readProxmox)
	return r.Proxmox, r.faults
}

func TestProxmoxIsRead(t *testing.T) {
	t.Setenv("PVE_TOKEN", "hunter2\n")
	p, faults := loadProxmox(t, t.TempDir(), `
url: https://pve.example.com:8006/api2/json/
token_id: dormouse@pve!wake
secret: ${PVE_TOKEN}
fingerprint: Ab:cd`+strings.Repeat(":00", 30)+`
guests:
  Wiki: {vmid: 101, idle_timeout: 10m, stop_method: pause, interface: eth1, depends_on: [db], routes: {wiki: {port: 80}}}
  db: {vmid: 102, host: 192.0.2.7}
`)
	same(t, faults, nil)
	same(t, p.ProxmoxAPI, ProxmoxAPI{
		URL: "https://pve.example.com:8006", TokenID: "dormouse@pve!wake", TokenSecret: "hunter2",
		Fingerprint: [32]byte{0xab, 0xcd}, PollInterval: 5 * time.Second,
	})
	wiki := p.Guests[0]
	same(t, []any{wiki.Name, wiki.VMID, wiki.Interface, wiki.Sleep.StopMethod, len(wiki.DependsOn), wiki.Routes[0].Port},
		[]any{"wiki", 101, "eth1", Pause, 1, uint16(80)})
	same(t, p.Guests[1], Guest{Service: Service{Name: "db", Sleep: Sleep{IdleTimeout: time.Hour}}, VMID: 102, Host: "192.0.2.7"})
	if printed := fmt.Sprintf("%+v %#v", p, p); strings.Contains(printed, "hunter2") {
		t.Errorf("%s holds the secret", printed)
	}
}

func TestProxmoxAuthorityIsReadFromItsFile(t *testing.T) {
	server, dir := httptest.NewTLSServer(nil), t.TempDir()
	defer server.Close()
	ca := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
	write(t, dir, "ca.pem", ca)
	p, faults := loadProxmox(t, dir, proxmoxAccess+"ca: ca.pem")
	same(t, faults, nil)
	same(t, p.CA, ca)

	_, faults = loadProxmox(t, dir, proxmoxAccess+"ca: ca.pem\nfingerprint: "+strings.Repeat("ab", 32))
	mentions(t, faults, "remove one of the two")
}

func TestProxmoxFaultsSayTheWayOutAndKeepTheSecret(t *testing.T) {
	for text, want := range map[string]string{
		"token_id: a@pve!b":                                        "has no url",
		"url: https://pve":                                         "needs token_id and token_secret",
		"url: http://pve:8006":                                     "https://",
		"url: https://root:hunter2@pve":                            "no user",
		"token_id: a@pve!b=hunter2":                                "USER@REALM!NAME",
		"token_id: hunter2":                                        "USER@REALM!NAME",
		"token_secret: a@pve!b=hunter2":                            "only the value",
		"token_secret: ${DORMOUSE_UNSET}":                          "is not set",
		proxmoxAccess + "secret: hunter2":                          "already set",
		proxmoxAccess + "fingerprint: AB:CD":                       "32 pairs",
		proxmoxAccess + "fingerprint: " + strings.Repeat("00", 32): "32 pairs",
		proxmoxAccess + "ca: d.yaml":                               "holds no certificate",
		proxmoxAccess + "no_tls_verify: true":                      "set fingerprint or ca",
		proxmoxAccess + "poll_interval: 0":                         "poll_interval",
		proxmoxAccess + "guests: {a: {}}":                          "has no vmid",
		proxmoxAccess + "guests: {a: {vmid: 7}}":                   "from 100",
		proxmoxAccess + "guests: {a: {vmid: 101}, b: {vmid: 101}}": `already the service "a"`,
		proxmoxAccess + "guests: {a: {vmid: 101, routes: {a: }}}":  "has no port",
	} {
		_, faults := loadProxmox(t, t.TempDir(), text)
		mentions(t, faults, want)
		if len(faults) != 1 || strings.Contains(fmt.Sprint(faults), "hunter2") {
			t.Errorf("%s: %v", text, faults)
		}
	}
}
