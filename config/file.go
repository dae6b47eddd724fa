package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxFileSize = 4 << 20

// unreadableFix is the advice that comes with the error for a file that cannot be read.
const unreadableFix = "check the path and its permissions"

// readYAML reads and parses a YAML file in UTF-8 or UTF-16, with any line endings.
func readYAML(name string) (*node, error) {
	data, err := readFile(name)
	if err != nil {
		return nil, err
	}
	return parseFile(name, data)
}

// parseFile decodes and parses the content of the YAML file called name. The places of its settings are of the form
// "name:line: key". It drops the top-level keys that begin with "x-", which only define anchors, as in Compose.
func parseFile(name string, data []byte) (*node, error) {
	text, err := decodeText(data)
	if err != nil {
		return nil, err
	}
	root, err := parseYAML(text, func(line int, path string) string {
		if path == "" {
			return fmt.Sprintf("%s:%d", name, line)
		}
		return fmt.Sprintf("%s:%d: %s", name, line, path)
	})
	if err != nil {
		return nil, err
	}
	root.children = slices.DeleteFunc(root.children, func(n *node) bool { return strings.HasPrefix(strings.ToLower(n.key), "x-") })
	return root, nil
}

// readFile returns the content of a file. A file larger than maxFileSize is an error.
func readFile(name string) ([]byte, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, invalid(err.Error(), unreadableFix)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if err != nil {
		return nil, invalid(err.Error(), unreadableFix)
	}
	if len(data) > maxFileSize {
		return nil, invalid(fmt.Sprintf("%s is larger than %d MiB", name, maxFileSize>>20), "check that it is the right file")
	}
	return data, nil
}

// decodeText converts the content of a file in UTF-8 or UTF-16, with or without a byte-order mark, to a string.
func decodeText(data []byte) (string, error) {
	const fix = "save the file as UTF-8"
	// Without a byte-order mark, UTF-16 is recognised by the zero byte in its first character.
	var unmarked transform.Transformer = transform.Nop
	switch {
	case len(data) >= 2 && data[0] == 0:
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	case len(data) >= 2 && data[1] == 0:
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	}
	data, _, err := transform.Bytes(unicode.BOMOverride(unmarked), data)
	if err != nil {
		return "", invalid("not readable as text: "+err.Error(), fix)
	}
	number := 0
	for line := range bytes.Lines(data) {
		number++
		if !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return "", invalid(fmt.Sprintf("line %d is neither UTF-8 nor UTF-16", number), fix)
		}
	}
	return string(data), nil
}

// File detects changes to a file by comparing its content, which also works across renames and symlink swaps.
type File struct {
	name string
	// read is the version that was last reported or read at the start, and seen is the
	// version at the last call of Changed.
	read, seen fileVersion
	hadText    bool // the file was not blank when FollowFile was called
}

// FollowFile returns a [File] that reports changes from the file's present content.
func FollowFile(name string) *File {
	now := readVersion(name)
	return &File{name, now, now, !now.blank()}
}

// Changed reports each change of the file once. It does so only when two calls in a row
// have seen the same new content, so that a half-saved file does not count.
func (f *File) Changed() bool {
	now := readVersion(f.name)
	changed := now == f.seen && now != f.read
	f.seen = now
	if changed {
		f.read = now
	}
	return changed
}

// Emptied returns an error if the file had text when [FollowFile] was called, and is now readable but
// blank. A failed save leaves such a file, and loading it would remove every route.
func (f *File) Emptied() Faults {
	if now := readVersion(f.name); !f.hadText || now.unreadable != "" || !now.blank() {
		return nil
	}
	return faultsOf(f.name, invalid("the file has become empty", "put its settings back, or write {} if none are wanted"))
}

func (v fileVersion) blank() bool { return strings.TrimSpace(v.content) == "" }

// readRegularText returns the text of the regular file that a setting names. A relative name starts from d.dir.
func (d *decoder) readRegularText(name string) (string, error) {
	name, err := d.resolvePath(name)
	if err != nil {
		return "", err
	}
	// Opening a pipe would block, and delay the routes of every other container.
	if info, err := os.Stat(name); err == nil && !info.Mode().IsRegular() {
		return "", invalid(name+" is not a regular file", "name a file that dormouse can read")
	}
	return readText(name)
}

// readText returns the text of a file in UTF-8 or UTF-16.
func readText(name string) (string, error) {
	data, err := readFile(name)
	if err != nil {
		return "", err
	}
	return decodeText(data)
}

// fileVersion is the state of a file at one moment. It includes the content, since
// an edit may leave the size, time and inode unchanged.
type fileVersion struct {
	content    string
	modified   int64
	unreadable string // why the file cannot be read, or empty
	// missing is the warning for a file that is gone, but whose workload is still kept in force.
	missing error
}

// readVersion returns the present version of the file at path, or a version that says why it cannot be read.
func readVersion(path string) fileVersion {
	info, err := os.Stat(path)
	if err != nil {
		return fileVersion{unreadable: err.Error()}
	} else if !info.Mode().IsRegular() { // opening a pipe would block, and delay every workload
		return fileVersion{unreadable: "this is not a regular file"}
	}
	data, err := readFile(path)
	if e, ok := errors.AsType[settingError](err); ok {
		return fileVersion{unreadable: e.Problem}
	}
	return fileVersion{content: string(data), modified: info.ModTime().UnixNano()}
}
