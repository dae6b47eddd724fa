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
	"dormouse/provider/internal/dockerapi"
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
	account, err := p.lookUp(ctx, id, "/etc/passwd", user)
	if err != nil {
		return err
	}
	if len(account) > groupField {
		if user = account[idField]; group == "" {
			group = account[groupField]
		}
	}
	if _, err := strconv.Atoi(group); err != nil && group != "" {
		entry, err := p.lookUp(ctx, id, "/etc/group", group)
		if err != nil {
			return err
		}
		if len(entry) > idField {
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
func (p *Provider) lookUp(ctx context.Context, id, file, key string) ([]string, error) {
	archive, _, err := p.api().CopyFromContainer(ctx, id, file)
	if isTransient(err) {
		return nil, dockerapi.Classify(err)
	} else if err != nil {
		return nil, nil //nolint:nilerr // many an image has none
	}
	defer archive.Close()
	content := tar.NewReader(archive)
	if _, err := content.Next(); err != nil {
		return nil, nil //nolint:nilerr // it is no file
	}
	for lines := bufio.NewScanner(io.LimitReader(content, maxAccountsFile)); lines.Scan(); {
		if fields := strings.Split(lines.Text(), ":"); len(fields) > 2 && (fields[0] == key || fields[2] == key) {
			return fields, nil
		}
	}
	return nil, nil
}
