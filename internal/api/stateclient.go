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

// SyncAs takes a snapshot of the tenant's files, and returns once the sink has it. The snapshot gets name, unless that is empty.
func (c TenantClient) SyncAs(ctx context.Context, name string) (Synced, error) {
	return callWithBody[Synced](ctx, c.Client, http.MethodPost, c.path("/sync"), Request{Name: name})
}

// Verify reads the tenant's snapshots back from the sink, and repairs the damage that it can.
func (c TenantClient) Verify(ctx context.Context) (Verified, error) {
	return call[Verified](ctx, c.Client, http.MethodPost, c.path("/verify"), nil)
}

// DeleteSnapshot deletes a snapshot by its ID or its name, and returns the snapshots that remain.
func (c TenantClient) DeleteSnapshot(ctx context.Context, idOrName string) (History, error) {
	return call[History](ctx, c.Client, http.MethodDelete, c.path("/snapshots/"+escapeSegment(idOrName)), nil)
}

// AcceptSink makes a pool use the sink that has taken the place of its earlier sink.
func (c Client) AcceptSink(ctx context.Context, pool string) (Pool, error) {
	return call[Pool](ctx, c, http.MethodPost, "/pools/"+escapeSegment(pool)+"/accept-sink", nil)
}

// Snapshots lists the tenant's snapshots, newest first.
func (c TenantClient) Snapshots(ctx context.Context) (History, error) {
	return call[History](ctx, c.Client, http.MethodGet, c.path("/snapshots"), nil)
}

// Restore replaces the tenant's files with a snapshot.
func (c TenantClient) Restore(ctx context.Context, id string) (Tenant, error) {
	return callWithBody[Tenant](ctx, c.Client, http.MethodPost, c.path("/restore"), Request{SnapshotID: snapshot.ID(id)})
}

// Archive is a snapshot, as a tar stream.
type Archive struct {
	Snapshot string
	// Size is the approximate length of the stream, in bytes.
	Size     int64
	response *http.Response
}

// Read reads from the tar stream. If the export broke off, it fails with the server's reason.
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

// Export returns a snapshot as an archive, or the tenant's present files if id
// is empty. The caller closes the archive.
func (c TenantClient) Export(ctx context.Context, id string) (Archive, error) {
	res, err := c.roundTrip(ctx, http.MethodGet, c.path("/export")+"&snapshotId="+url.QueryEscape(id), nil, archiveType) //nolint:bodyclose // the caller closes it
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

// Pin protects the tenant's local copy from eviction for a period, or until Unpin if the period is zero.
func (c TenantClient) Pin(ctx context.Context, period time.Duration) (Pin, error) {
	return callWithBody[Pin](ctx, c.Client, http.MethodPut, c.path("/pin"), Request{ForSeconds: period.Seconds()})
}

// Unpin lets the tenant's local copy be evicted again.
func (c TenantClient) Unpin(ctx context.Context) (Pin, error) {
	return call[Pin](ctx, c.Client, http.MethodDelete, c.path("/pin"), nil)
}

// Cache returns the cache's usage and limits.
func (c Client) Cache(ctx context.Context) (CacheStatus, error) {
	return call[CacheStatus](ctx, c, http.MethodGet, "/cache", nil)
}

// CacheEntries returns all of the cache's entries as one page.
func (c Client) CacheEntries(ctx context.Context) (CachePage, error) {
	all, err := getAllPages(ctx, c, "/cache/entries", func(p CachePage) ([]cache.Entry, string) { return p.Entries, p.Next })
	return CachePage{Entries: all}, err
}

// Evict applies the cache's eviction policy at once. With dryRun it only reports what it would evict.
func (c Client) Evict(ctx context.Context, dryRun bool) (Eviction, error) {
	return callWithBody[Eviction](ctx, c, http.MethodPost, "/cache/evict", Request{DryRun: dryRun})
}
