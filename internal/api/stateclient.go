package api

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"dormouse/internal/state/cache"
	"dormouse/internal/state/snapshot"
)

// Sync returns once the sink has the tenant's state.
func (c TenantClient) Sync(ctx context.Context) (Synced, error) { return c.SyncAs(ctx, "") }

// SyncAs is Sync for a snapshot that gets a name, unless that is empty.
func (c TenantClient) SyncAs(ctx context.Context, name string) (Synced, error) {
	return send[Synced](ctx, c.Client, http.MethodPost, c.path("/sync"), Request{Name: name})
}

// Verify reads the tenant's snapshots back, and mends what it can.
func (c TenantClient) Verify(ctx context.Context) (Verified, error) {
	return call[Verified](ctx, c.Client, http.MethodPost, c.path("/verify"), nil)
}

// DeleteSnapshot deletes one by its id or its name, and returns those that are left.
func (c TenantClient) DeleteSnapshot(ctx context.Context, idOrName string) (History, error) {
	return call[History](ctx, c.Client, http.MethodDelete, c.path("/snapshots/"+escapeSegment(idOrName)), nil)
}

// AcceptSink gives up the sink that a pool had for the one that is in its place.
func (c Client) AcceptSink(ctx context.Context, pool string) (Pool, error) {
	return call[Pool](ctx, c, http.MethodPost, "/pools/"+escapeSegment(pool)+"/accept-sink", nil)
}

// Snapshots returns the tenant's history.
func (c TenantClient) Snapshots(ctx context.Context) (History, error) {
	return call[History](ctx, c.Client, http.MethodGet, c.path("/snapshots"), nil)
}

// Restore takes the tenant back to a snapshot.
func (c TenantClient) Restore(ctx context.Context, id string) (Tenant, error) {
	return send[Tenant](ctx, c.Client, http.MethodPost, c.path("/restore"), Request{SnapshotID: snapshot.ID(id)})
}

// Archive is a snapshot, as a tar stream. Reading fails if it is not whole.
type Archive struct {
	Snapshot string
	// Size is about how long it is.
	Size     int64
	response *http.Response
}

func (a Archive) Read(p []byte) (int, error) {
	n, err := a.response.Body.Read(p)
	if why := a.response.Trailer.Get(errorTrailer); err != nil && why != "" {
		why, _ = strconv.Unquote(why) // the server has quoted it
		err = errors.New("the export broke off: " + why)
	}
	return n, err
}

// Close ends the transfer.
func (a Archive) Close() error { return a.response.Body.Close() }

// Export returns a snapshot, or without an id the state as it is now. The caller closes it.
func (c TenantClient) Export(ctx context.Context, id string) (Archive, error) {
	res, err := c.open(ctx, http.MethodGet, c.path("/export")+"&snapshotId="+url.QueryEscape(id), nil, archiveType) //nolint:bodyclose // see above
	if err != nil {
		return Archive{}, err
	}
	size, _ := strconv.ParseInt(res.Header.Get(sizeHeader), 10, 64) // only for showing progress
	return Archive{res.Header.Get(snapshotHeader), size, res}, nil
}

// Import puts the files of a tar stream into the tenant's state.
func (c TenantClient) Import(ctx context.Context, archive io.Reader, overwrite bool) (Imported, error) {
	return call[Imported](ctx, c.Client, http.MethodPut, c.path("/import")+"&overwrite="+strconv.FormatBool(overwrite), archive)
}

// Pin keeps the tenant's local copy for so long, or with zero until Unpin.
func (c TenantClient) Pin(ctx context.Context, period time.Duration) (Pin, error) {
	return send[Pin](ctx, c.Client, http.MethodPut, c.path("/pin"), Request{ForSeconds: period.Seconds()})
}

// Unpin lets the tenant's local copy be evicted again.
func (c TenantClient) Unpin(ctx context.Context) (Pin, error) {
	return call[Pin](ctx, c.Client, http.MethodDelete, c.path("/pin"), nil)
}

// Cache returns the cache's usage and limits.
func (c Client) Cache(ctx context.Context) (CacheStatus, error) {
	return call[CacheStatus](ctx, c, http.MethodGet, "/cache", nil)
}

// CacheEntries returns all of them, page by page.
func (c Client) CacheEntries(ctx context.Context) (all CachePage, err error) {
	for all.Entries = []cache.Entry{}; ; {
		page, err := call[CachePage](ctx, c, http.MethodGet, "/cache/entries?limit=1000&after="+url.QueryEscape(all.Next), nil)
		if all.Entries, all.Next = append(all.Entries, page.Entries...), page.Next; err != nil || all.Next == "" {
			return all, err
		}
	}
}

// Evict applies the cache's policy now, or with dryRun says what that would do.
func (c Client) Evict(ctx context.Context, dryRun bool) (Eviction, error) {
	return send[Eviction](ctx, c, http.MethodPost, "/cache/evict", Request{DryRun: dryRun})
}
