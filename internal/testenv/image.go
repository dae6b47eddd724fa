package testenv

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// Image describes an image made of this machine's own files, so that tests
// need no registry.
type Image struct {
	Name string
	// Copy maps a path in the image to a file or directory here. Programs bring
	// their shared libraries along.
	Copy map[string]string
	// Write maps a path in the image to its text.
	Write map[string]string
	// Changes are Dockerfile instructions, such as CMD and EXPOSE.
	Changes []string
}

// AppImage returns an image of the test app, which is at /app.
func (s *Suite) AppImage(tb testing.TB) Image {
	tb.Helper()
	return Image{Name: "app", Copy: map[string]string{"/app": s.App(tb)}, Changes: []string{`ENTRYPOINT ["/app"]`, "EXPOSE 80"}}
}

// Image imports image into the machine's engine, and returns its tag.
func (s *Suite) Image(tb testing.TB, image Image) string {
	tb.Helper()
	docker := NeedDocker(tb)
	// By all of its description, since tests may give one name to different images.
	return s.once(tb, fmt.Sprint("image ", image), func() (string, error) {
		tag, err := docker.Import(image)
		if err == nil {
			s.atClose(func() { _ = docker.command("rmi", tag).Run() }) // nobody is left to tell
		}
		return tag, err
	})
}

// Import makes an image, and returns its tag.
func (d Docker) Import(image Image) (string, error) {
	archive, err := image.archive()
	if err != nil {
		return "", err
	}
	tag := "localhost/" + Unique(image.Name)
	args := []string{"import"}
	for _, change := range image.Changes {
		args = append(args, "--change", change)
	}
	cmd := d.command(append(args, "-", tag)...)
	cmd.Stdin = archive
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("import %s: %w\n%s", image.Name, err, out)
	}
	return tag, nil
}

func (image Image) archive() (*bytes.Buffer, error) {
	files := map[string]string{}
	for target, source := range image.Copy {
		if err := collect(files, target, source); err != nil {
			return nil, err
		}
	}
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	dirs := map[string]bool{"/": true}
	add := func(name string, content []byte) error {
		for i := range name {
			if dir := name[:i+1]; name[i] == '/' && !dirs[dir] {
				dirs[dir] = true
				if err := w.WriteHeader(&tar.Header{Typeflag: tar.TypeDir, Name: dir[1:], Mode: 0o777}); err != nil {
					return err
				}
			}
		}
		if err := w.WriteHeader(&tar.Header{Name: name[1:], Mode: 0o755, Size: int64(len(content))}); err != nil {
			return err
		}
		_, err := w.Write(content)
		return err
	}
	for _, target := range slices.Sorted(maps.Keys(files)) {
		content, err := os.ReadFile(files[target])
		if err == nil {
			err = add(target, content)
		}
		if err != nil {
			return nil, err
		}
	}
	for target, text := range image.Write {
		if err := add(target, []byte(text)); err != nil {
			return nil, err
		}
	}
	return &archive, w.Close()
}

func collect(files map[string]string, target, source string) error {
	return filepath.WalkDir(source, func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		files[target+strings.TrimPrefix(name, source)] = name
		if name == source {
			libraries, _ := exec.Command("ldd", name).Output() // fails for what is static, or no program
			for _, library := range regexp.MustCompile(`/\S+`).FindAllString(string(libraries), -1) {
				files[library] = library
			}
		}
		return nil
	})
}
