package config

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxFileSize = 4 << 20

// readYAML reads a file as editors save it: UTF-8 or UTF-16, with any line ends.
func readYAML(name string) (*node, error) {
	data, err := readFile(name)
	if err != nil {
		return nil, err
	}
	return parseFile(name, data)
}

func parseFile(name string, data []byte) (*node, error) {
	text, err := decodeText(data)
	if err != nil {
		return nil, err
	}
	return parseYAML(text, func(line int, path string) string {
		if path == "" {
			return fmt.Sprintf("%s:%d", name, line)
		}
		return fmt.Sprintf("%s:%d: %s", name, line, path)
	})
}

func readFile(name string) ([]byte, error) {
	const fix = "check the path and its permissions"
	f, err := os.Open(name)
	if err != nil {
		return nil, wrong(err.Error(), fix)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if err != nil {
		return nil, wrong(err.Error(), fix)
	}
	if len(data) > maxFileSize {
		return nil, wrong(fmt.Sprintf("%s is larger than %d MiB", name, maxFileSize>>20), "check that it is the right file")
	}
	return data, nil
}

func decodeText(data []byte) (string, error) {
	const fix = "save the file as UTF-8"
	// Without a byte-order mark, UTF-16 shows by the zero half of its first character.
	var unmarked transform.Transformer = transform.Nop
	switch {
	case len(data) >= 2 && data[0] == 0:
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	case len(data) >= 2 && data[1] == 0:
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	}
	data, _, err := transform.Bytes(unicode.BOMOverride(unmarked), data)
	if err != nil {
		return "", wrong("not readable as text: "+err.Error(), fix)
	}
	number := 0
	for line := range bytes.Lines(data) {
		number++
		if !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return "", wrong(fmt.Sprintf("line %d is neither UTF-8 nor UTF-16", number), fix)
		}
	}
	return string(data), nil
}

// File follows a file by its content, which holds through renames and symlink swaps.
type File struct {
	name       string
	read, seen version
	hadText    bool // at the start
}

// FollowFile takes the file as it is now for the one that has been read.
func FollowFile(name string) *File {
	now := versionOf(name)
	return &File{name, now, now, !now.blank()}
}

// Changed reports each change once, when two looks in a row agree, so that a file caught in mid-save does not count.
func (f *File) Changed() bool {
	now := versionOf(f.name)
	settled := now == f.seen && now != f.read
	if f.seen = now; settled {
		f.read = now
	}
	return settled
}

// Emptied reports a file that has lost all its text. That is what a failed
// save leaves, and taking it at its word would remove every route.
func (f *File) Emptied() Faults {
	if now := versionOf(f.name); !f.hadText || now.unreadable != "" || !now.blank() {
		return nil
	}
	return faultsOf(f.name, wrong("the file has become empty", "put its settings back, or write {} if none are wanted"))
}

func (v version) blank() bool { return strings.TrimSpace(v.content) == "" }

// readRegular reads a text file that a setting names.
func readRegular(dir, name string) (string, error) {
	name, err := pathFrom(dir)(name)
	if err != nil {
		return "", err
	}
	// Opening a pipe would hold up every other container's routes.
	if info, err := os.Stat(name); err == nil && !info.Mode().IsRegular() {
		return "", wrong(name+" is not a regular file", "name a file that dormouse can read")
	}
	data, err := readFile(name)
	if err != nil {
		return "", err
	}
	return decodeText(data)
}
