package api

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"
)

// TenantClient calls the routes of one tenant.
type TenantClient struct {
	Client
	// Pool may be empty if only one pool is possible for the tenant.
	ID, Pool string
}

// Tenants returns all tenants as one page.
func (c Client) Tenants(ctx context.Context) (TenantPage, error) {
	all, err := getAllPages(ctx, c, "/tenants", func(p TenantPage) ([]Tenant, string) { return p.Tenants, p.Next })
	return TenantPage{Tenants: all}, err
}

// Backup has the server write a backup of its database.
func (c Client) Backup(ctx context.Context) (Backup, error) {
	return call[Backup](ctx, c, http.MethodPost, "/backup", nil)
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

// Claim claims a container for the tenant, and returns once it is ready.
func (c TenantClient) Claim(ctx context.Context) (Tenant, error) {
	return call[Tenant](ctx, c.Client, http.MethodPost, c.path("/claim"), nil)
}

// ClaimOrStartEmpty is Claim, but a tenant whose files are lost starts without them.
func (c TenantClient) ClaimOrStartEmpty(ctx context.Context) (Tenant, error) {
	return callWithBody[Tenant](ctx, c.Client, http.MethodPost, c.path("/claim"), Request{StartEmpty: true})
}

// Release ends the tenant's claim.
func (c TenantClient) Release(ctx context.Context) (Tenant, error) {
	return call[Tenant](ctx, c.Client, http.MethodPost, c.path("/release"), nil)
}

// Status returns the state of the tenant's claim and of its snapshots.
func (c TenantClient) Status(ctx context.Context) (Tenant, error) {
	return call[Tenant](ctx, c.Client, http.MethodGet, c.path("/status"), nil)
}

// Delete deletes the tenant and its files.
func (c TenantClient) Delete(ctx context.Context) (Tenant, error) {
	return call[Tenant](ctx, c.Client, http.MethodDelete, c.path(""), nil)
}

// Exec runs a command in the tenant's container.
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
