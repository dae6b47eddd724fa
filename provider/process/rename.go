package process

import (
	"errors"
	"io/fs"
	"os"
	"slices"

	"dormouse/config"
)

// renameAll gives each process that is left out of declared the new name under
// which the same process is declared, if any. It returns the new names by the old.
func (p *Provider) renameAll(declared []config.Process) map[string]string {
	renamed := map[string]string{}
	p.mu.Lock()
	p.formerNames = map[string]*program{}
	p.mu.Unlock()
	for _, prog := range p.undeclared(declared) {
		from := prog.name // which only Declare changes
		for _, process := range declared {
			if p.rename(prog, process) {
				renamed[from] = process.Name
				break
			}
		}
	}
	return renamed
}

// rename reports whether prog has become process.
func (p *Provider) rename(prog *program, process config.Process) bool {
	prog.mu.Lock()
	defer prog.mu.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	isTaken := p.programs[process.Name] != nil || p.leaving[process.Name] != nil
	if isTaken || prog.dismissal != nil || !runsAlike(prog.declared, process) || !prog.moveFilesLocked(process.Name) {
		return false
	}
	delete(p.programs, prog.name)
	p.formerNames[prog.name] = prog
	prog.name = process.Name
	p.programs[prog.name] = prog
	return true
}

// runsAlike reports whether two declarations would start the same process.
func runsAlike(a, b config.Process) bool {
	return slices.Equal(a.Command, b.Command) && a.Dir == b.Dir && slices.Equal(a.Environment, b.Environment) && firstPortOf(a) == firstPortOf(b)
}

func firstPortOf(process config.Process) uint16 {
	if len(process.Routes) == 0 {
		return 0
	}
	return process.Routes[0].Port
}

// moveFilesLocked moves the program's files to another name, and reports whether its record is there now.
func (p *program) moveFilesLocked(name string) bool {
	move := func(suffix string) error { return os.Rename(p.pathLocked(suffix), p.owner.path(name, suffix)) }
	if _, err := os.Lstat(p.owner.path(name, recordSuffix)); !errors.Is(err, fs.ErrNotExist) {
		return false // an earlier provider may have left a process running under that name
	}
	if err := move(recordSuffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return false
	}
	for _, suffix := range []string{spareSuffix, logSuffix, oldLogSuffix} {
		_ = move(suffix) // the next start makes what is missing
	}
	return true
}
