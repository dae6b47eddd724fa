package launcher

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"dormouse/internal/testenv"
)

func stat(t *testing.T, path string) fs.FileInfo {
	t.Helper()
	info, err := os.Stat(path)
	testenv.Check(t, err)
	return info
}

func TestInstallReplacesOnlyACopyThatIsUnfit(t *testing.T) {
	path, gate := filepath.Join(t.TempDir(), "launcher"), newGate(t)
	testenv.Check(t, OpenGate(gate))
	testenv.Check(t, os.WriteFile(path, []byte("an earlier release"), programMode))
	for _, step := range []struct {
		mode fs.FileMode
		kept bool
	}{{programMode, false}, {programMode, true}, {0o600, false}} {
		testenv.Check(t, os.Chmod(path, step.mode))
		before := stat(t, path)
		_, err := Install(path)
		testenv.Check(t, err)
		if now := stat(t, path); os.SameFile(before, now) != step.kept || now.Mode() != programMode {
			t.Errorf("%+v: it is now %s", step, now.Mode())
		}
		if got := testenv.Run(t, path, "launch", gate, "echo", "through"); got != "through" {
			t.Errorf("the copy says %q", got)
		}
	}
	if _, err := Install(filepath.Join(path, "under a file")); err == nil {
		t.Error("installed it nowhere")
	}
}

func TestProgramWithAnInterpreterIsNotStatic(t *testing.T) {
	for segment, want := range map[elf.ProgType]bool{elf.PT_LOAD: true, elf.PT_INTERP: false} {
		header := elf.Header64{Version: 1, Phoff: 64, Phentsize: 56, Phnum: 1}
		copy(header.Ident[:], elf.ELFMAG+"\x02\x01\x01")
		program, err := binary.Append(nil, binary.LittleEndian, struct {
			elf.Header64
			elf.Prog64
		}{header, elf.Prog64{Type: uint32(segment)}})
		testenv.Check(t, err)
		if isStatic(bytes.NewReader(program)) != want || isStatic(bytes.NewReader(program[1:])) {
			t.Errorf("wrong about %s", segment)
		}
	}
}
