package launcher

import (
	"bytes"
	"debug/elf"
	"fmt"
	"io"
	"os"
	"slices"
)

// Install copies this program to path, where an engine can mount it even if we
// run in a container, and reports whether it needs no shared libraries.
// Containers that have an earlier copy mounted keep that one until they stop.
func Install(path string) (static bool, err error) {
	self, err := os.Executable()
	if err != nil {
		return false, err
	}
	program, err := os.ReadFile(self)
	if err != nil {
		return false, err
	}
	if installed, _ := os.ReadFile(path); !bytes.Equal(installed, program) {
		if err := replace(path, program); err != nil {
			return false, fmt.Errorf("install the launcher: %w", err)
		}
	}
	return isStatic(bytes.NewReader(program)), nil
}

func replace(path string, program []byte) error {
	temporary := path + ".new"
	defer os.Remove(temporary)
	if err := os.WriteFile(temporary, program, 0o600); err != nil {
		return err
	}
	if err := os.Chmod(temporary, 0o755); err != nil { //nolint:gosec // any container's user has to run it
		return err
	}
	return os.Rename(temporary, path)
}

func isStatic(program io.ReaderAt) bool {
	f, err := elf.NewFile(program)
	return err == nil && !slices.ContainsFunc(f.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP })
}
