package api

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"dormouse/internal/state/snapshot"
)

// TenantClient calls the routes of one tenant.
type TenantClient struct {
	Client
	// Pool may be empty if only one pool is possible for the tenant.
	ID, Pool string
}

// path returns the API path of one of the tenant's routes, with the pool as its query.
func (c TenantClient) path(rest string) string {
	return "/tenants/" + escapeSegment(c.ID) + rest + "?poolId=" + url.QueryEscape(c.Pool)
}

// filePath returns the API path of a file in the tenant's state directory.
func (c TenantClient) filePath(name string) string {
	path := "/files/"
	for segment := range strings.SplitSeq(name, "/") {
		if segment != "" && segment != "." {
			path = strings.TrimSuffix(path, "/") + "/" + escapeSegment(segment)
		}
	}
	return c.path(path)
}

// escapeSegment escapes s as one segment of a URL's path. It also escapes dots,
// so that ".." is not taken for the parent directory.
func escapeSegment(s string) string { return strings.ReplaceAll(url.PathEscape(s), ".", "%2E") }

// Claim claims a container for the tenant, and returns once it is ready. With startEmpty, a tenant whose files are lost starts without them.
func (c TenantClient) Claim(ctx context.Context, startEmpty bool) (Tenant, error) {
	return callWithBody[Tenant](ctx, c.Client, http.MethodPost, c.path("/claim"), Request{StartEmpty: startEmpty})
}

// Release ends the tenant's claim, and waits until any final snapshot is in the sink.
func (c TenantClient) Release(ctx context.Context) (Tenant, error) {
	return call[Tenant](ctx, c.Client, http.MethodPost, c.path("/release"), nil)
}

// Status returns the state of the tenant's claim and of its snapshots.
func (c TenantClient) Status(ctx context.Context) (Tenant, error) {
	return call[Tenant](ctx, c.Client, http.MethodGet, c.path("/status"), nil)
}

// Delete deletes the tenant, with its container, its files and its snapshots.
func (c TenantClient) Delete(ctx context.Context) (Tenant, error) {
	return call[Tenant](ctx, c.Client, http.MethodDelete, c.path(""), nil)
}

// Exec runs req's command in the container of a tenant that has a claim, and wakes it if need be. An
// exit code other than 0 is no error.
func (c TenantClient) Exec(ctx context.Context, req Request) (ExecResult, error) {
	return callWithBody[ExecResult](ctx, c.Client, http.MethodPost, c.path("/exec"), req)
}

// Stat describes a path of the state directory.
func (c TenantClient) Stat(ctx context.Context, name string) (File, error) {
	return call[File](ctx, c.Client, http.MethodGet, c.filePath(name)+"&stat", nil)
}

// List describes the entries of a directory. For any other kind of file it describes that file.
func (c TenantClient) List(ctx context.Context, name string) (Listing, error) {
	if file, err := c.Stat(ctx, name); err != nil || file.Type != "directory" {
		return Listing{Entries: []File{file}}, err
	}
	return call[Listing](ctx, c.Client, http.MethodGet, c.filePath(name), nil)
}

// Read copies a file of the tenant's state directory to w.
func (c TenantClient) Read(ctx context.Context, name string, w io.Writer) error {
	if file, err := c.Stat(ctx, name); err != nil {
		return err
	} else if file.Type == "directory" {
		return errors.New(name + " is a directory; list it instead")
	}
	res, err := c.roundTrip(ctx, http.MethodGet, c.filePath(name), nil, fileType)
	if err != nil {
		return err
	}
	defer res.Body.Close()
	_, err = io.Copy(w, res.Body)
	return err
}

// Write creates or replaces a file in the tenant's state directory.
func (c TenantClient) Write(ctx context.Context, name string, content io.Reader) (File, error) {
	return call[File](ctx, c.Client, http.MethodPut, c.filePath(name), content)
}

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

// Snapshots lists the tenant's snapshots, newest first.
func (c TenantClient) Snapshots(ctx context.Context) (History, error) {
	return call[History](ctx, c.Client, http.MethodGet, c.path("/snapshots"), nil)
}

// Restore replaces the tenant's files with the snapshot that has the given ID or name. A claim goes on in a new container.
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

// Import puts the files of a tar stream into the tenant's state, and creates the tenant if need be. Where the
// tenant has changed a file too, the imported one is put beside it, or with overwrite replaces it.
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
