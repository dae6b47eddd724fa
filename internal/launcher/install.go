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

const (
	// programMode lets any container's user run the launcher.
	programMode = 0o755
	blockSize   = 64 << 10
)

// Install copies the running program to path, where an engine can mount it even if dormouse runs in a
// container. It leaves an identical copy alone. It reports whether the program is static, which means that
// it needs no shared libraries. Containers that have an earlier copy mounted keep that copy until they stop.
func Install(path string) (static bool, err error) {
	program, err := openSelf()
	if err == nil {
		defer program.Close()
		if !isInstalled(path, program) {
			err = replaceFile(path, program)
		}
	}
	if err != nil {
		return false, fmt.Errorf("install the launcher: %w", err)
	}
	return isStatic(program), nil
}

// openSelf opens the file of the running program.
func openSelf() (*os.File, error) {
	// This is the running program even after an upgrade has replaced or removed its file.
	if program, err := os.Open("/proc/self/exe"); err == nil {
		return program, nil
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	return os.Open(self)
}

// isInstalled reports whether the file at path has the right mode and the same content as program. It compares
// block by block, since the two files together are larger than the rest of the server's memory.
func isInstalled(path string, program io.ReaderAt) bool {
	if info, err := os.Stat(path); err != nil || info.Mode() != programMode {
		return false
	}
	installed, err := os.Open(path)
	if err != nil {
		return false
	}
	defer installed.Close()
	ours, theirs := make([]byte, blockSize), make([]byte, blockSize)
	for at := int64(0); ; at += blockSize {
		n, ourErr := program.ReadAt(ours, at)
		m, theirErr := installed.ReadAt(theirs, at)
		if !bytes.Equal(ours[:n], theirs[:m]) {
			return false
		} else if ourErr != nil || theirErr != nil {
			return errors.Is(ourErr, io.EOF) && errors.Is(theirErr, io.EOF)
		}
	}
}

// replaceFile atomically replaces the file at path with an executable copy of program.
func replaceFile(path string, program io.Reader) error {
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = io.Copy(f, program)
	// The file is synced because after a power cut, containers start from it before dormouse checks it again.
	if err := errors.Join(err, f.Chmod(programMode), f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), path)
}

// isStatic reports whether program is an ELF file that needs no dynamic loader.
func isStatic(program io.ReaderAt) bool {
	f, err := elf.NewFile(program)
	return err == nil && !slices.ContainsFunc(f.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP })
}
