package proxmox_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pve"
	"dormouse/provider"
	"dormouse/provider/internal/contract"
	"dormouse/provider/proxmox"
)

var suite testenv.Suite

func TestMain(m *testing.M) {
	defer suite.Close()
	m.Run()
}

const wiki = 101

func open(t *testing.T, api config.ProxmoxAPI, guests ...config.Guest) *proxmox.Provider {
	t.Helper()
	p, err := proxmox.New(config.Proxmox{ProxmoxAPI: api, Guests: guests})
	testenv.Check(t, err)
	t.Cleanup(p.Close)
	return p
}

func declare(name string, vmid int) config.Guest {
	return config.Guest{VMID: vmid, Service: config.Service{Name: name, Sleep: config.DefaultSleep(), Routes: []config.Route{{Port: 80}}}}
}

// rig is a cluster with the guest "wiki", and a provider for it.
type rig struct {
	*testing.T
	cluster *pve.Server
	p       *proxmox.Provider

	mu     sync.Mutex
	events []provider.Event
	// seen is wiki as it was at the last event about it.
	seen provider.Container
}

func newRig(t *testing.T, guest pve.Guest) *rig {
	t.Helper()
	t.Parallel()
	cluster := pve.New(t, suite.App(t))
	guest.VMID = wiki
	cluster.Add(guest)
	return &rig{T: t, cluster: cluster, p: open(t, cluster.API, declare("wiki", wiki))}
}

func (r *rig) must(err error) {
	r.Helper()
	testenv.Check(r, err)
}

func (r *rig) start() provider.Container {
	r.Helper()
	r.must(r.p.Start(r.Context(), "wiki"))
	return r.is("wiki", provider.Running)
}

func (r *rig) is(id string, want provider.State) provider.Container {
	r.Helper()
	c, err := r.p.Inspect(r.Context(), id)
	if err != nil || c.State != want {
		r.Fatalf("%s is %s, %v; want %s", id, c.State, err, want)
	}
	return c
}

// watch inspects wiki at every event, as its service would.
func (r *rig) watch() {
	var watching sync.WaitGroup
	r.Cleanup(watching.Wait)
	watching.Go(func() {
		err := r.p.Watch(r.Context(), func(e provider.Event) {
			c, _ := r.p.Inspect(r.Context(), "wiki") // fails as the test ends
			r.mu.Lock()
			defer r.mu.Unlock()
			r.events, r.seen = append(r.events, e), c
		})
		if !errors.Is(err, context.Canceled) {
			r.Errorf("Watch = %v", err)
		}
	})
	r.until("it has connected", func() bool { return len(r.events) > 0 })
}

func (r *rig) until(what string, condition func() bool) {
	r.Helper()
	testenv.Eventually(r, what, func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return condition()
	})
}

func (r *rig) countRequests(part string) int {
	return len(slices.DeleteFunc(r.cluster.Requests(), func(request string) bool { return !strings.Contains(request, part) }))
}

func (r *rig) awaitRequests(n int, part string) {
	r.Helper()
	n += r.countRequests(part)
	testenv.Eventually(r, "it has asked for "+part, func() bool { return r.countRequests(part) >= n })
}

func host(c provider.Container) string {
	address, _ := c.Address("", config.Port{Number: 80})
	return address.Host
}

// fails checks an error's kind, unless that is nil, and its words.
func fails(t *testing.T, err, kind error, words ...string) {
	t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) {
		t.Fatalf("error = %v; want %v", err, kind)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Errorf("%q does not mention %q", err, word)
		}
	}
}

func TestContract(t *testing.T) {
	t.Parallel()
	contract.Run(t, func(t *testing.T, args ...string) contract.Subject {
		t.Helper()
		cluster := pve.New(t, suite.App(t))
		return contract.Subject{
			Open: func() provider.Provider { return open(t, cluster.API, declare("wiki", wiki)) },
			ID:   "wiki", App: suite.App(t), Port: cluster.Add(pve.Guest{VMID: wiki, Args: args}),
			Lacks: contract.Lacks{ExitCodes: true, Signals: true, Exec: true, LastingPause: true},
		}
	})
}

func TestNodeThatIsDownHidesNoOtherGuest(t *testing.T) {
	r := newRig(t, pve.Guest{})
	r.cluster.Add(pve.Guest{VMID: 102, Node: "pve2"})
	r.p.Declare([]config.Guest{declare("wiki", wiki), declare("db", 102)})
	r.cluster.Start(wiki)
	r.cluster.Start(102)
	r.cluster.Set(pve.Cluster{Down: []string{"pve1"}})

	all, err := r.p.List(r.Context())
	if err != nil || len(all) != 2 || all[0].State != provider.Running || all[1].Name != "wiki" {
		t.Errorf("List = %+v, %v", all, err)
	}
	fails(t, r.p.Start(r.Context(), "wiki"), provider.ErrUnavailable, "595 No route to host")

	r.watch()
	r.cluster.Set(pve.Cluster{})
	r.until("it is found running", func() bool { return r.seen.State == provider.Running })
}

func TestUnknownGuestStaysListedAndSaysWhatIsWrong(t *testing.T) {
	r := newRig(t, pve.Guest{Denied: "VM.Audit"})
	r.p.Declare([]config.Guest{declare("wiki", wiki), declare("typo", 110), declare("qemu", 900)})
	for _, id := range []string{"wiki", "typo", "qemu"} {
		r.is(id, provider.Stopped)
		fails(t, r.p.Start(r.Context(), id), provider.ErrNotFound, "no LXC guest", "vmid", "VM.Audit")
	}
}

func TestDeclareReportsWhatChangedAndKeepsTheRest(t *testing.T) {
	r := newRig(t, pve.Guest{})
	r.cluster.Add(pve.Guest{VMID: 102})
	r.p.Declare([]config.Guest{declare("wiki", wiki), declare("old", 102), declare("edited", 103)})
	first := r.start()
	r.watch()

	r.p.Declare([]config.Guest{declare("wiki", wiki), declare("new", 102), declare("edited", 104)})
	told := func(id string) bool {
		return slices.Contains(r.events, provider.Event{Kind: provider.ListChanged, ID: id})
	}
	r.until("it has told", func() bool { return told("old") && told("new") && told("edited") })
	r.awaitRequests(1, "/resources")
	r.until("it has not told of wiki", func() bool { return !told("wiki") })
	if !r.is("wiki", provider.Running).Started.Equal(first.Started) {
		t.Error("wiki looks like another run")
	}
	_, err := r.p.Inspect(r.Context(), "old")
	fails(t, err, provider.ErrNotFound)
}

func TestUsageFollowsTheReportedRate(t *testing.T) {
	r := newRig(t, pve.Guest{})
	began := time.Now()
	r.start()
	var usage provider.Usage
	testenv.Eventually(t, "it has used some time", func() bool {
		usage, _ = r.p.Usage(r.Context(), "wiki")
		return usage.CPU > 0
	})
	if usage.CPU > time.Since(began)/2 || usage.Memory != 32<<20 {
		t.Errorf("a quarter of two processors and 32 MiB came to %+v", usage)
	}
}
