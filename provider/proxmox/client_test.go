package proxmox_test

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pve"
	"dormouse/provider"
)

func TestTokenGoesOnlyToATrustedHost(t *testing.T) {
	r := newRig(t, pve.Guest{})
	api, other := r.cluster.API, pve.New(t, suite.App(t))
	list := func(pin [sha256.Size]byte, ca string) error {
		api.Fingerprint, api.CA = pin, ca
		_, err := open(t, api).List(t.Context())
		return err
	}
	pin := r.cluster.API.Fingerprint
	fails(t, list(other.API.Fingerprint, ""), provider.ErrUnavailable, fmt.Sprintf("%02X:%02X:", pin[0], pin[1]), "not the pinned one")
	fails(t, list([sha256.Size]byte{}, ""), provider.ErrUnavailable, "certificate", "fingerprint or ca")
	fails(t, list([sha256.Size]byte{}, other.CA), provider.ErrUnavailable, "unknown authority")
	api.URL = strings.Replace(api.URL, "127.0.0.1", "localhost", 1)
	fails(t, list([sha256.Size]byte{}, r.cluster.CA), provider.ErrUnavailable, "localhost", "not valid for")
	if got := r.cluster.Requests(); len(got) > 0 {
		t.Errorf("an untrusted host got %q", got)
	}
	r.must(list(pin, "")) // by any name
	api.URL = r.cluster.API.URL
	r.must(list([sha256.Size]byte{}, r.cluster.CA))
}

func TestWrongTokenIsRefused(t *testing.T) {
	r := newRig(t, pve.Guest{})
	api := r.cluster.API
	api.TokenSecret = "hunter2"
	fails(t, open(t, api).Watch(t.Context(), func(e provider.Event) { t.Error(e) }), provider.ErrRefused, "401", "token_secret")
}

func TestMissingPrivilegeIsNamed(t *testing.T) {
	r := newRig(t, pve.Guest{Denied: "VM.PowerMgmt"})
	for _, old := range []bool{false, true} {
		r.cluster.Set(pve.Cluster{Old: old})
		fails(t, r.p.Start(t.Context(), "wiki"), provider.ErrRefused, "start guest 101", "(/vms/101, VM.PowerMgmt);", "dormouse@pve!wake")
	}
}

func TestRunningGuestIsNotTakenForStoppedWhenPrivilegesGo(t *testing.T) {
	r := newRig(t, pve.Guest{})
	r.start()
	r.cluster.Edit(wiki, func(g *pve.Guest) { g.Denied = "VM.Audit" })
	if all, err := r.p.List(t.Context()); err != nil || all[0].State != provider.Running {
		t.Errorf("List = %+v, %v", all, err)
	}
}

func TestWhatIsNotProxmoxIsExplained(t *testing.T) {
	t.Parallel()
	for want, answer := range map[string]http.HandlerFunc{
		"check url":   func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<html>") },
		"302":         func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, "/login", http.StatusFound) },
		"unavailable": func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(596) },
		"EOF":         func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
		"(type: odd)": func(w http.ResponseWriter, _ *http.Request) {
			http.Error(w, `{"errors": {"type": "odd\n"}}`, http.StatusBadRequest)
		},
		"=(secret)": func(w http.ResponseWriter, r *http.Request) {
			http.Error(w, `{"message": "`+r.Header.Get("Authorization")+`"}`, http.StatusBadRequest)
		},
	} {
		server := httptest.NewTLSServer(answer)
		defer server.Close()
		_, err := open(t, config.ProxmoxAPI{URL: server.URL, TokenSecret: "hunter2", Fingerprint: sha256.Sum256(server.Certificate().Raw)}).List(t.Context())
		fails(t, err, nil, want)
		if strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q holds the secret", err)
		}
	}
	_, err := open(t, config.ProxmoxAPI{URL: fmt.Sprint("https://127.0.0.1:", testenv.FreePort(t))}).List(t.Context())
	fails(t, err, provider.ErrUnavailable, "refused")
}
