package sink

import (
	"context"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"dormouse/config"
)

// Location returns a canonical name for a sink, which is the same for all the ways to write its settings,
// and ends with a slash. The location of a directory inside another begins with the outer one's. The
// sink's prefix is not part of it. If ctx ends first, symlinks are not resolved.
func Location(ctx context.Context, settings config.Sink) string {
	if settings.Type == config.S3Sink {
		return "s3:" + canonicalEndpoint(settings.Endpoint) + "/" + settings.Bucket + "/"
	}
	path, err := filepath.Abs(settings.Path)
	if err != nil {
		path = settings.Path
	}
	op := &operation{dir: filepath.Clean(settings.Path), kind: reading}
	resolved, err := runOperation(ctx, op, func(context.Context) (string, error) { return resolveSymlinks(path, maxSymlinks), nil })
	if err != nil {
		resolved = path
	}
	return "dir:" + strings.TrimSuffix(resolved, "/") + "/"
}

// canonicalEndpoint normalises an endpoint's URL for comparison. It returns "" for Amazon, where a
// bucket's name is the same in every region.
func canonicalEndpoint(endpoint string) string {
	u, err := url.Parse(endpoint)
	if err != nil || endpoint == "" {
		return endpoint
	}
	host, port := strings.TrimSuffix(strings.ToLower(u.Hostname()), "."), u.Port()
	if strings.HasSuffix(host, ".amazonaws.com") {
		return ""
	}
	if net.ParseIP(host).IsLoopback() {
		host = "localhost"
	}
	if port == "80" || port == "443" {
		port = ""
	}
	return net.JoinHostPort(host, port) + strings.TrimSuffix(u.Path, "/")
}

// maxSymlinks is how many dangling symlinks in a row resolveSymlinks follows.
const maxSymlinks = 4

// resolveSymlinks is like [filepath.EvalSymlinks], but also works for a directory that has not been made
// or mounted yet.
func resolveSymlinks(path string, linksLeft int) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if path == filepath.Dir(path) {
		return path
	}
	parent := resolveSymlinks(filepath.Dir(path), linksLeft)
	path = filepath.Join(parent, filepath.Base(path))
	target, err := os.Readlink(path)
	if err != nil || linksLeft == 0 {
		return path
	}
	if !filepath.IsAbs(target) {
		target = filepath.Join(parent, target)
	}
	return resolveSymlinks(target, linksLeft-1)
}
