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
	// Pool may be empty where only one fits.
	ID, Pool string
}

// Tenants returns all of them, page by page.
func (c Client) Tenants(ctx context.Context) (all TenantPage, err error) {
	for all.Tenants = []Tenant{}; ; {
		page, err := call[TenantPage](ctx, c, http.MethodGet, "/tenants?limit=1000&after="+url.QueryEscape(all.Next), nil)
		if all.Tenants, all.Next = append(all.Tenants, page.Tenants...), page.Next; err != nil || all.Next == "" {
			return all, err
		}
	}
}

// Backup backs the database up.
func (c Client) Backup(ctx context.Context) (Backup, error) {
	return call[Backup](ctx, c, http.MethodPost, "/backup", nil)
}

func (c TenantClient) path(rest string) string {
	return "/tenants/" + escapeSegment(c.ID) + rest + "?poolId=" + url.QueryEscape(c.Pool)
}

func (c TenantClient) filePath(name string) string {
	path := "/files/"
	for segment := range strings.SplitSeq(name, "/") {
		if segment != "" && segment != "." {
			path = strings.TrimSuffix(path, "/") + "/" + escapeSegment(segment)
		}
	}
	return c.path(path)
}

// escapeSegment also keeps dots from being taken as steps through the path.
func escapeSegment(s string) string { return strings.ReplaceAll(url.PathEscape(s), ".", "%2E") }

// Claim returns once the tenant's container is ready.
func (c TenantClient) Claim(ctx context.Context) (Tenant, error) {
	return call[Tenant](ctx, c.Client, http.MethodPost, c.path("/claim"), nil)
}

// ClaimOrStartEmpty is Claim, but a tenant whose files are lost starts without them.
func (c TenantClient) ClaimOrStartEmpty(ctx context.Context) (Tenant, error) {
	return send[Tenant](ctx, c.Client, http.MethodPost, c.path("/claim"), Request{StartEmpty: true})
}

// Release ends the claim.
func (c TenantClient) Release(ctx context.Context) (Tenant, error) {
	return call[Tenant](ctx, c.Client, http.MethodPost, c.path("/release"), nil)
}

// Status returns where the tenant stands.
func (c TenantClient) Status(ctx context.Context) (Tenant, error) {
	return call[Tenant](ctx, c.Client, http.MethodGet, c.path("/status"), nil)
}

// Delete forgets the tenant and its files.
func (c TenantClient) Delete(ctx context.Context) (Tenant, error) {
	return call[Tenant](ctx, c.Client, http.MethodDelete, c.path(""), nil)
}

// Exec runs a command in the tenant's container.
func (c TenantClient) Exec(ctx context.Context, req Request) (ExecResult, error) {
	return send[ExecResult](ctx, c.Client, http.MethodPost, c.path("/exec"), req)
}

// Stat describes a path of the state directory.
func (c TenantClient) Stat(ctx context.Context, name string) (File, error) {
	return call[File](ctx, c.Client, http.MethodGet, c.filePath(name)+"&stat", nil)
}

// List describes what is in a directory, or else the path itself.
func (c TenantClient) List(ctx context.Context, name string) (Listing, error) {
	if file, err := c.Stat(ctx, name); err != nil || file.Type != "directory" {
		return Listing{Entries: []File{file}}, err
	}
	return call[Listing](ctx, c.Client, http.MethodGet, c.filePath(name), nil)
}

// Read copies a file to w.
func (c TenantClient) Read(ctx context.Context, name string, w io.Writer) error {
	if file, err := c.Stat(ctx, name); err != nil {
		return err
	} else if file.Type == "directory" {
		return errors.New(name + " is a directory; list it instead")
	}
	res, err := c.open(ctx, http.MethodGet, c.filePath(name), nil, fileType)
	if err != nil {
		return err
	}
	defer res.Body.Close()
	_, err = io.Copy(w, res.Body)
	return err
}

// Write makes or replaces a file.
func (c TenantClient) Write(ctx context.Context, name string, content io.Reader) (File, error) {
	return call[File](ctx, c.Client, http.MethodPut, c.filePath(name), content)
}
