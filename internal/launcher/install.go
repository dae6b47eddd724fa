package launcher

import (
	"bytes"
	"debug/elf"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
)

// programMode lets any container's user run the launcher.
const programMode = 0o755

// Install copies this program to path, where an engine can mount it even if we
// run in a container, and reports whether it needs no shared libraries.
// Containers that have an earlier copy mounted keep that one until they stop.
func Install(path string) (static bool, err error) {
	program, err := readSelf()
	if err == nil && !isInstalled(path, program) {
		err = replace(path, program)
	}
	if err != nil {
		return false, fmt.Errorf("install the launcher: %w", err)
	}
	return isStatic(bytes.NewReader(program)), nil
}

func readSelf() ([]byte, error) {
	// This is the running program even after an upgrade has replaced or removed its file.
	if program, err := os.ReadFile("/proc/self/exe"); err == nil {
		return program, nil
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	return os.ReadFile(self)
}

func isInstalled(path string, program []byte) bool {
	if info, err := os.Stat(path); err != nil || info.Mode() != programMode {
		return false
	}
	installed, err := os.ReadFile(path)
	return err == nil && bytes.Equal(installed, program)
}

func replace(path string, program []byte) error {
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = f.Write(program)
	// Synced, because after a power cut containers start from it before it is looked at again.
	if err := errors.Join(err, f.Chmod(programMode), f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), path)
}

func isStatic(program io.ReaderAt) bool {
	f, err := elf.NewFile(program)
	return err == nil && !slices.ContainsFunc(f.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP })
}
