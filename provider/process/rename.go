package process

import (
	"errors"
	"io/fs"
	"os"
	"slices"

	"dormouse/config"
)

// renameAllLocked renames each program that declared leaves out, if declared has the same command
// under a new name. It returns a map from old names to new ones, and replaces p.formerNames.
func (p *Provider) renameAllLocked(declared []config.Process) map[string]string {
	renamed := map[string]string{}
	p.mu.Lock()
	p.formerNames = map[string]*program{}
	p.mu.Unlock()
	for _, prog := range p.undeclaredLocked(declared) {
		from := prog.name // only Redeclare changes it
		for _, process := range declared {
			if p.tryRenameLocked(prog, process) {
				renamed[from] = process.Name
				break
			}
		}
	}
	return renamed
}

// tryRenameLocked gives prog and its files the name of process, and notes the old name in p.formerNames. It reports
// whether it did. The two must run alike, the name must be free, and prog must not be stopping in the background.
func (p *Provider) tryRenameLocked(prog *program, process config.Process) bool {
	prog.mu.Lock()
	defer prog.mu.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	isTaken := p.programs[process.Name] != nil || p.leaving[process.Name] != nil
	if isTaken || prog.backgroundStop != nil || !runsAlike(prog.declared, process) || !prog.moveFilesLocked(process.Name) {
		return false
	}
	delete(p.programs, prog.name)
	p.formerNames[prog.name] = prog
	prog.name = process.Name
	p.programs[prog.name] = prog
	return true
}

// runsAlike reports whether two declarations would start the same process: the same command, directory, environment and PORT.
func runsAlike(a, b config.Process) bool {
	return slices.Equal(a.Command, b.Command) && a.Dir == b.Dir && slices.Equal(a.Environment, b.Environment) && firstPortOf(a) == firstPortOf(b)
}

// firstPortOf returns the port of a process's first route, or 0 if it has no route.
func firstPortOf(process config.Process) uint16 {
	if len(process.Routes) == 0 {
		return 0
	}
	return process.Routes[0].Port
}

// moveFilesLocked renames the program's files for a new name. It reports false, having moved nothing,
// if the record file cannot be moved or the new name already has one.
func (p *program) moveFilesLocked(name string) bool {
	move := func(suffix string) error { return os.Rename(p.pathLocked(suffix), p.provider.path(name, suffix)) }
	if _, err := os.Lstat(p.provider.path(name, recordSuffix)); !errors.Is(err, fs.ErrNotExist) {
		return false // an earlier provider may have left a process running under that name
	}
	if err := move(recordSuffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return false
	}
	for _, suffix := range []string{spareSuffix, logSuffix, oldLogSuffix} {
		_ = move(suffix) // the next start creates what is missing
	}
	return true
}
