package proxmox_test

import (
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv/pve"
	"dormouse/provider"
)

func TestOutsideChangesAreReported(t *testing.T) {
	r := newRig(t, pve.Guest{})
	r.watch()
	r.cluster.Start(wiki)
	var first time.Time
	r.until("it is found running", func() bool { first = r.seen.Started; return r.seen.State == provider.Running })

	r.cluster.Age(wiki, time.Hour)
	r.awaitRequests(3, "/resources")
	r.cluster.Start(wiki) // no poll can see it stopped
	r.until("it is found restarted", func() bool { return r.seen.Started.After(first) })

	r.cluster.Kill(wiki)
	r.until("it is found stopped", func() bool { return r.seen.State == provider.Stopped })
}

func TestStaleListIsNotBelieved(t *testing.T) {
	r := newRig(t, pve.Guest{})
	r.watch()
	r.cluster.Set(pve.Cluster{Stale: true})
	first := r.start()
	r.awaitRequests(3, "/resources")
	all, err := r.p.List(t.Context())
	if err != nil || all[0].State != provider.Running || !all[0].Started.Equal(first.Started) {
		t.Errorf("List = %+v, %v; want the same run", all, err)
	}
}

func TestRunKeepsItsStartAsUptimeGrows(t *testing.T) {
	r := newRig(t, pve.Guest{})
	first := r.start()
	r.cluster.Age(wiki, time.Hour)
	if got := r.is("wiki", provider.Running).Started; !got.Equal(first.Started) {
		t.Errorf("Started moved by %s", got.Sub(first.Started))
	}
	r.cluster.Age(wiki, -time.Hour) // the same pid after the node's reboot
	if r.is("wiki", provider.Running).Started.Equal(first.Started) {
		t.Error("a lower uptime is taken for the same run")
	}
}

func TestQuietPollIsOneRequest(t *testing.T) {
	r := newRig(t, pve.Guest{})
	r.cluster.Add(pve.Guest{VMID: 102, Node: "pve2"})
	r.p.Declare([]config.Guest{declare("wiki", wiki), declare("db", 102)})
	r.start()
	r.watch()
	r.awaitRequests(3, "/resources") // the list catches up
	before := r.countRequests("/nodes/")
	r.awaitRequests(3, "/resources")
	if r.countRequests("/nodes/") != before {
		t.Errorf("asked %q", r.cluster.Requests())
	}
}
