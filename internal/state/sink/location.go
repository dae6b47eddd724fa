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

// Location returns a text that is the same for all the ways to spell one sink,
// and ends with a slash. That of a directory inside another begins with the other's.
// The prefix is not part of it. If ctx ends first, symlinks are not resolved.
func Location(ctx context.Context, settings config.Sink) string {
	if settings.Type == config.S3Sink {
		return "s3:" + canonicalEndpoint(settings.Endpoint) + "/" + settings.Bucket + "/"
	}
	path, err := filepath.Abs(settings.Path)
	if err != nil {
		path = settings.Path
	}
	op := &operation{dir: filepath.Clean(settings.Path), kind: reading}
	resolved, err := run(ctx, op, func(context.Context) (string, error) { return resolve(path, maxSymlinks), nil })
	if err != nil {
		resolved = path
	}
	return "dir:" + strings.TrimSuffix(resolved, "/") + "/"
}

// canonicalEndpoint is empty for Amazon, where a bucket's name is the same in every region.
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

// maxSymlinks is how many symlinks in a row are followed to something that is not there.
const maxSymlinks = 4

// resolve is [filepath.EvalSymlinks] for a directory that may have yet to be made or mounted.
func resolve(path string, linksLeft int) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if path == filepath.Dir(path) {
		return path
	}
	parent := resolve(filepath.Dir(path), linksLeft)
	path = filepath.Join(parent, filepath.Base(path))
	target, err := os.Readlink(path)
	if err != nil || linksLeft == 0 {
		return path
	}
	if !filepath.IsAbs(target) {
		target = filepath.Join(parent, target)
	}
	return resolve(target, linksLeft-1)
}
