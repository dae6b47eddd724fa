package docker

import (
	"archive/tar"
	"bufio"
	"context"
	"io"
	"os"
	"strconv"
	"strings"

	"dormouse/provider"
)

const maxAccountsFile = 1 << 20

// giveDirs hands a container's directories to its user, as some apps insist.
// Only root can; for anyone else, their open mode has to do.
func (p *Provider) giveDirs(ctx context.Context, id string, b provider.Blueprint) error {
	if os.Geteuid() != 0 || b.User == "" {
		return nil
	}
	user, group, _ := strings.Cut(b.User, ":")
	const idField, groupField = 2, 3
	if account := p.lookUp(ctx, id, "/etc/passwd", user); len(account) > groupField {
		if user = account[idField]; group == "" {
			group = account[groupField]
		}
	}
	if _, err := strconv.Atoi(group); err != nil && group != "" {
		if entry := p.lookUp(ctx, id, "/etc/group", group); len(entry) > idField {
			group = entry[idField]
		}
	}
	// Docker takes a missing group for 0, and refuses an unknown user at the start.
	uid, _ := strconv.Atoi(user)
	gid, _ := strconv.Atoi(group)
	for _, dir := range b.Dirs {
		if err := os.Chown(dir, uid, gid); err != nil {
			return err
		}
	}
	return nil
}

// lookUp returns the line for a name or a number in a container's passwd or group file.
func (p *Provider) lookUp(ctx context.Context, id, file, key string) []string {
	archive, _, err := p.api().CopyFromContainer(ctx, id, file)
	if err != nil {
		return nil // many an image has none
	}
	defer archive.Close()
	content := tar.NewReader(archive)
	if _, err := content.Next(); err != nil {
		return nil
	}
	for lines := bufio.NewScanner(io.LimitReader(content, maxAccountsFile)); lines.Scan(); {
		if fields := strings.Split(lines.Text(), ":"); len(fields) > 2 && (fields[0] == key || fields[2] == key) {
			return fields
		}
	}
	return nil
}
