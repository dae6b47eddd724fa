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

// chownDirs makes the container's user the owner of its volume directories, as some apps require. It
// looks names up in the container's own passwd and group files. It does nothing if b names no user, or
// if dormouse is not root; the directories' permissive mode then has to suffice.
func (p *Provider) chownDirs(ctx context.Context, id string, b provider.Blueprint) error {
	if os.Geteuid() != 0 || b.User == "" {
		return nil
	}
	user, group, _ := strings.Cut(b.User, ":")
	const idField, groupField = 2, 3
	account, err := p.lookUpAccount(ctx, id, "/etc/passwd", user)
	if err != nil {
		return err
	}
	if len(account) > groupField {
		user = account[idField]
		if group == "" {
			group = account[groupField]
		}
	}
	if _, err := strconv.Atoi(group); err != nil && group != "" {
		entry, err := p.lookUpAccount(ctx, id, "/etc/group", group)
		if err != nil {
			return err
		}
		if len(entry) > idField {
			group = entry[idField]
		}
	}
	// Docker uses 0 for a missing group, and refuses to start a container with an unknown user.
	uid, _ := strconv.Atoi(user)
	gid, _ := strconv.Atoi(group)
	for _, dir := range b.Dirs {
		if err := os.Chown(dir, uid, gid); err != nil {
			return err
		}
	}
	return nil
}

// lookUpAccount returns the fields of the line in a container's passwd or group file
// whose name or id is key. It returns nil if there is no such file or line.
func (p *Provider) lookUpAccount(ctx context.Context, id, file, key string) ([]string, error) {
	archive, _, err := p.api().CopyFromContainer(ctx, id, file)
	if isTransient(err) {
		return nil, dockerapi.Classify(err)
	} else if err != nil {
		return nil, nil //nolint:nilerr // many images have no such file
	}
	defer archive.Close()
	content := tar.NewReader(archive)
	if _, err := content.Next(); err != nil {
		return nil, nil //nolint:nilerr // the path is not a file
	}
	for lines := bufio.NewScanner(io.LimitReader(content, maxAccountsFile)); lines.Scan(); {
		if fields := strings.Split(lines.Text(), ":"); len(fields) > 2 && (fields[0] == key || fields[2] == key) {
			return fields, nil
		}
	}
	return nil, nil
}
