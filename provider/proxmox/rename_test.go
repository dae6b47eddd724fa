package proxmox_test

import (
	"maps"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv/pve"
	"dormouse/provider"
)

func TestRenamedGuestGoesOnInTheSameRun(t *testing.T) {
	r := newRig(t, pve.Guest{})
	first := r.start()
	renamed := r.p.Redeclare([]config.Guest{declare("other", 102), declare("docs", wiki)})
	if want := map[string]string{"wiki": "docs"}; !maps.Equal(renamed, want) {
		t.Errorf("renamed %v; want %v", renamed, want)
	}
	if !r.is("docs", provider.Running).Started.Equal(first.Started) {
		t.Error("it looks like another run")
	}
}
