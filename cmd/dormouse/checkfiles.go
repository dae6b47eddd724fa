package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"dormouse/config"
)

// serverFilesAmong returns the named files that are server files. One in a
// workloads' folder is not, whatever it holds, since the server reads it as a workload.
func serverFilesAmong(cmd *cobra.Command, files []string) []string {
	usual := configFile(cmd)
	settings, _ := loadSettings(cmd, usual) // the caller reports the faults
	candidates := slices.DeleteFunc(slices.Clone(files), func(file string) bool {
		return !sameFile(file, usual) && (isInFolder(file, settings.Workloads) || config.IsWorkloadFile(file))
	})
	if len(candidates) < 2 {
		return candidates
	}
	settings, _ = loadSettings(cmd, candidates[0])
	others := slices.DeleteFunc(candidates[1:], func(file string) bool { return isInFolder(file, settings.Workloads) })
	return candidates[:1+len(others)]
}

func sameFile(a, b string) bool {
	first, firstErr := os.Stat(a)
	second, secondErr := os.Stat(b)
	return firstErr == nil && secondErr == nil && os.SameFile(first, second)
}

// isInFolder reports whether the server would load a file from this workloads' folder.
func isInFolder(file, dir string) bool {
	name := strings.ToLower(filepath.Base(file))
	isListed := !strings.HasPrefix(name, ".") && endsIn(name, ".yaml", ".yml")
	_, err := os.Lstat(file)
	return err == nil && isListed && sameFile(filepath.Dir(file), dir)
}

func loadFolder(settings config.Server, dir string) ([]*config.Workload, config.Faults) {
	folder := config.Folder{Dir: dir, Defaults: settings.Defaults, InCluster: settings.Cluster.Peer != ""}
	return folder.Load()
}

// loadWorkloadFiles reads the named files. One that is in the workloads' folder, or is named
// with another of its folder, is read as the server would: beside those whose id or route it may have.
func loadWorkloadFiles(settings config.Server, files []string) (workloads []*config.Workload, faults config.Faults) {
	for _, file := range files {
		dir := filepath.Dir(file)
		hasNeighbour := slices.ContainsFunc(files, func(other string) bool { return other != file && isInFolder(other, dir) })
		load := loadAlone
		if isInFolder(file, settings.Workloads) || isInFolder(file, dir) && hasNeighbour {
			load = loadInFolder
		}
		w, more := load(settings, file)
		if w != nil {
			workloads = append(workloads, w)
		}
		faults = append(faults, more...)
	}
	return workloads, faults
}

func loadAlone(settings config.Server, file string) (*config.Workload, config.Faults) {
	w, faults := config.LoadWorkload(file, settings.Defaults)
	if w != nil && settings.Cluster.Peer != "" {
		faults = append(faults, w.ClusterFaults()...)
	}
	return w, faults
}

func loadInFolder(settings config.Server, file string) (*config.Workload, config.Faults) {
	file = filepath.Clean(file)
	dir := filepath.Dir(file)
	workloads, faults := loadFolder(settings, dir)
	faults = slices.DeleteFunc(faults, func(f config.Fault) bool {
		return f.Place != dir && f.Place != file && !strings.HasPrefix(f.Place, file+":")
	})
	for _, w := range workloads {
		if w.File == file {
			return w, faults
		}
	}
	return nil, faults
}
