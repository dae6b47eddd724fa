package api

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/filewatch"
	"dormouse/internal/state"
	"dormouse/internal/state/sink"
	"dormouse/internal/store"
	"dormouse/internal/tenant"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
	"dormouse/provider/process"
	"dormouse/watcher"
)

// rig is the API over real pools, whose containers are processes.
type rig struct {
	*testing.T
	*Admin
	client Client
	local  state.Local
	// engine runs the service wiki, which belongs to no pool.
	engine *fake.Engine
}

func newRig(t *testing.T, pools ...string) *rig {
	t.Helper()
	dir, log := t.TempDir(), slog.New(slog.DiscardHandler)
	r := &rig{T: t, local: state.Local{Dir: dir}}
	r.Admin, r.engine = newAdmin(t)
	processes, err := process.New(filepath.Join(dir, "processes"), nil)
	r.check(err)
	r.Store, err = store.Open(t.Context(), dir, log)
	r.check(err)
	services := watcher.New(r.Feed.Publish)
	r.State, err = state.Start(t.Context(), state.Options{
		Local: r.local, Store: r.Store, Capacity: config.DefaultServer().Cache, Installation: "test", OpenSink: sink.New, Notify: func(watcher.Event) {}, Log: log,
	})
	r.check(err)
	r.Backup = func(ctx context.Context) (b Backup, err error) {
		b.Path, err = r.Store.Backup(ctx)
		return b, err
	}
	r.Tenants, err = tenant.Start(t.Context(), tenant.Options{
		Store: r.Store, State: r.State, Watcher: services, Files: filewatch.New(log), Installation: "test", Notify: r.Feed.Publish, Log: log,
		Factories: map[config.ProviderName]provider.Factory{config.ProcessProvider: processes},
	}, r.workloads(pools...))
	r.check(err)
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		err := r.Tenants.Drain(ctx)
		r.Tenants.Close()
		r.State.Close()
		services.Close()
		r.check(errors.Join(err, r.Store.Close()))
	})
	r.client = clientOf(t, r.Handler())
	return r
}

// workloads takes each pool as its id, and further lines of its file.
func (r *rig) workloads(pools ...string) (workloads []*config.Workload) {
	r.Helper()
	for _, pool := range pools {
		file := filepath.Join(r.TempDir(), "workload.yaml")
		r.check(os.WriteFile(file, []byte("provider: process\ncommand: [sleep, '600']\npool: {warm: created, min_size: 0}\nid: "+pool), 0o600))
		w, faults := config.LoadWorkload(file, config.DefaultSleep())
		if len(faults) > 0 {
			r.Fatal(faults)
		}
		workloads = append(workloads, w)
	}
	return workloads
}

func (r *rig) check(err error) {
	r.Helper()
	testenv.Check(r, err)
}

func (r *rig) tenant(id string) TenantClient { return TenantClient{Client: r.client, ID: id} }

// claimed claims a tenant, and returns its state directory too.
func (r *rig) claimed(id string) (c TenantClient, dir string) {
	r.Helper()
	c = r.tenant(id)
	claim, err := c.Claim(r.Context(), false)
	r.check(err)
	return c, r.local.VolumeDir(claim.ContainerID, config.StateVolume)
}

// send makes a request, as "METHOD /path", that the client would not.
func (r *rig) send(line, body string) *httptest.ResponseRecorder {
	method, path, _ := strings.Cut(line, " ")
	req := httptest.NewRequest(method, prefix+path, strings.NewReader(body))
	req.Header.Set("Authorization", "Bearer "+token)
	return ask(r.Handler(), req)
}

// succeed is send for a request that must succeed with a T.
func succeed[T Body](r *rig, line, body string) (result T) {
	r.Helper()
	w := r.send(line, body)
	if w.Code != http.StatusOK {
		r.Fatalf("%s: %d %s", line, w.Code, w.Body)
	}
	r.check(json.Unmarshal(w.Body.Bytes(), &result))
	return result
}

// codeOf gives the code of what a call of the client returned, and the text of any other error.
func codeOf[T any](_ T, err error) string {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	return errorText(err)
}
