package api

import (
	"cmp"
	"fmt"
	"io/fs"
	"time"

	"dormouse/config"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
	"dormouse/internal/tenant"
	"dormouse/watcher"
)

// Pool is a workload, with the containers that it has now.
type Pool struct {
	ID       string              `json:"id"`
	Name     string              `json:"name,omitempty"`
	Provider config.ProviderName `json:"provider"`
	Image    string              `json:"image,omitempty"`
	Route    string              `json:"route,omitempty"`
	Guards   []string            `json:"guards,omitempty"`
	Depth    config.Depth        `json:"depth"`
	MinSize  int                 `json:"minSize"`
	MaxSize  int                 `json:"maxSize"`
	Creating int                 `json:"creating"`
	Warm     int                 `json:"warm"`
	Claimed  int                 `json:"claimed"`
	Reserved int                 `json:"reserved"`
	Retiring int                 `json:"retiring"`
	Draining bool                `json:"draining,omitempty"`
	Error    string              `json:"error,omitempty"`
	// Unsynced counts the tenants whose last snapshot failed or is in conflict. SinkError is the latest cause.
	Unsynced  int    `json:"unsynced,omitempty"`
	SinkError string `json:"sinkError,omitempty"`
	// Damaged counts the tenants with snapshots that cannot be restored or repaired.
	Damaged int `json:"damaged,omitempty"`
	// SinkReplaced is set while another sink is in the place of the pool's own.
	SinkReplaced bool `json:"sinkReplaced,omitempty"`
}

// Container is one container of a pool. Its id is also its name on the engine.
type Container struct {
	ID        string       `json:"id"`
	PoolID    string       `json:"poolId"`
	Status    store.Status `json:"status"`
	TenantID  string       `json:"tenantId,omitempty"`
	CreatedAt time.Time    `json:"createdAt"`
	Error     string       `json:"error,omitempty"`
}

// Tenant is the state of a tenant in one pool.
type Tenant struct {
	ID          string       `json:"id"`
	PoolID      string       `json:"poolId"`
	State       tenant.State `json:"state"`
	ContainerID string       `json:"containerId,omitempty"`
	// NodeID is the ID of the node that owns the tenant, in a cluster.
	NodeID string `json:"nodeId,omitempty"`
	// ServiceState says whether a claimed container is awake.
	ServiceState watcher.State `json:"serviceState,omitempty"`
	ClaimedAt    time.Time     `json:"claimedAt,omitzero"`
	LastActivity time.Time     `json:"lastActivity,omitzero"`
	// EndsAt is the end of a claim's lifetime, or of a reservation.
	EndsAt     time.Time   `json:"endsAt,omitzero"`
	Expiry     *Expiry     `json:"expiry,omitempty"`
	SyncStatus *SyncStatus `json:"syncStatus,omitempty"`
	// Warning is what a deletion has had to leave in the sink, and why.
	Warning string `json:"warning,omitempty"`

	// The fields below are for Boilerhouse's clients.
	Status    string     `json:"status"`
	Success   bool       `json:"success,omitempty"`
	Endpoints *Endpoints `json:"endpoints,omitempty"`
}

// Endpoints has the path at which a tenant's app may have put its socket.
type Endpoints struct {
	Socket string `json:"socket"`
}

// Expiry is the limit that ended a claim.
type Expiry struct {
	Reason         string  `json:"reason,omitempty"`
	ElapsedSeconds float64 `json:"elapsedSeconds,omitempty"`
	LimitSeconds   float64 `json:"limitSeconds,omitempty"`
}

// Request is the JSON body of any request that has one. Each route reads only the fields that apply to it.
type Request struct {
	PoolID string `json:"poolId,omitempty"`
	// Command and TimeoutSeconds are for an exec.
	Command        []string `json:"command,omitempty"`
	TimeoutSeconds float64  `json:"timeoutSeconds,omitempty"`
	// Sync is false for a release that does not wait for its snapshot.
	Sync       *bool       `json:"sync,omitempty"`
	SnapshotID snapshot.ID `json:"snapshotId,omitempty"`
	ForSeconds float64     `json:"forSeconds,omitempty"`
	DryRun     bool        `json:"dryRun,omitempty"`
	// Name is for the snapshot of a sync.
	Name string `json:"name,omitempty"`
	// StartEmpty lets a claim start a tenant whose files are lost.
	StartEmpty bool `json:"startEmpty,omitempty"`
}

// ExecResult is how a command ended.
type ExecResult struct {
	ExitCode  int    `json:"exitCode"`
	Stdout    string `json:"stdout"`
	Stderr    string `json:"stderr"`
	Truncated bool   `json:"truncated,omitempty"`
}

// File describes a path of a state directory.
type File struct {
	Name string `json:"name"`
	// Type is file, directory, symlink or other.
	Type       string    `json:"type"`
	Size       int64     `json:"size"`
	Mode       string    `json:"mode"`
	ModifiedAt time.Time `json:"modifiedAt"`
}

// Listing lists the entries of a directory.
type Listing struct {
	Entries []File `json:"entries"`
}

// Backup is a copy of the database.
type Backup struct {
	Path string `json:"path"`
	// Key is the object key of the backup's copy in the sink for backups.
	Key string `json:"key,omitempty"`
}

// PoolPage is one page of the pools. In this and every other page type, Next is the value
// to pass as "after" to get the following page. It is empty on the last page.
type PoolPage struct {
	Pools []Pool `json:"pools"`
	Next  string `json:"next,omitempty"`
}

// ContainerPage is one page of the pools' containers.
type ContainerPage struct {
	Containers []Container `json:"containers"`
	Next       string      `json:"next,omitempty"`
}

// TenantPage is one page of the tenants.
type TenantPage struct {
	Tenants []Tenant `json:"tenants"`
	Next    string   `json:"next,omitempty"`
}

// ActivityPage is one page of the activity log, newest first.
type ActivityPage struct {
	Activity []Event `json:"activity"`
	Next     string  `json:"next,omitempty"`
}

func newPool(p tenant.PoolView) Pool {
	w := p.Workload
	pool := Pool{
		ID: w.ID, Name: w.Name, Provider: w.Container.Provider, Image: w.Container.Image, Depth: p.Depth,
		MinSize: w.Pool.MinSize, MaxSize: w.Pool.MaxSize, Draining: p.Draining, Error: errorText(p.Err),
		Creating: p.Counts[store.Creating], Warm: p.Counts[store.Warm], Claimed: p.Counts[store.Claimed],
		Reserved: p.Counts[store.Reserved], Retiring: p.Counts[store.Retiring],
		Unsynced: p.Backlog.Unsynced, SinkError: p.Backlog.LastError.Message, Damaged: p.Backlog.Damaged, SinkReplaced: p.Backlog.SinkReplaced,
	}
	if w.Route != nil {
		pool.Route, pool.Guards = w.Route.String(), w.Route.Backend.GuardNames()
	}
	return pool
}

func newContainer(c tenant.ContainerView) Container {
	return Container{ID: c.ID, PoolID: c.Pool, Status: c.Status, TenantID: c.Tenant, CreatedAt: c.Created, Error: errorText(c.Err)}
}

// newTenant converts a tenant's status to the API's form, including the fields for Boilerhouse's clients.
func newTenant(s tenant.Status) Tenant {
	t := Tenant{
		ID: s.Key.Tenant, PoolID: s.Pool, State: s.State, ContainerID: s.Container, NodeID: s.Node.ID, Status: "cold",
		ClaimedAt: s.Times.Created, LastActivity: s.Times.Used, EndsAt: s.EndsAt, SyncStatus: newSyncStatus(s.Sync),
	}
	switch s.State {
	case tenant.Claimed:
		t.Status = "warm"
		if s.Service != nil { // Service is nil if another node has the tenant
			t.ServiceState, t.Endpoints = s.Service.Status().State, &Endpoints{Socket: s.Sockets + "/app.sock"}
		}
	case tenant.Claiming:
		t.Status = "provisioning"
	case tenant.Expired:
		t.Expiry = newExpiry(s.Expiry)
	default:
	}
	return t
}

func newExpiry(e store.Expiry) *Expiry {
	return &Expiry{Reason: e.Code, ElapsedSeconds: e.Elapsed.Round(time.Millisecond).Seconds(), LimitSeconds: e.Limit.Seconds()}
}

func newFile(info fs.FileInfo) File {
	kinds := map[fs.FileMode]string{0: "file", fs.ModeDir: "directory", fs.ModeSymlink: "symlink"}
	kind := cmp.Or(kinds[info.Mode().Type()], "other")
	return File{Name: info.Name(), Type: kind, Size: info.Size(), Mode: fmt.Sprintf("%04o", info.Mode().Perm()), ModifiedAt: info.ModTime()}
}
