package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"dormouse/config"
)

// serverFilesAmong returns those of files that are server files rather than workload files. The file that configFile names is
// always one. Any other file in a workloads' folder is not, whatever it contains, since the server reads it as a workload.
func serverFilesAmong(cmd *cobra.Command, files []string) []string {
	usual := configFile(cmd)
	settings, _ := loadSettings(cmd, usual) // the caller reports the configuration errors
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

// sameFile reports whether two paths exist and lead to the same file or directory.
func sameFile(a, b string) bool {
	first, firstErr := os.Stat(a)
	second, secondErr := os.Stat(b)
	return firstErr == nil && secondErr == nil && os.SameFile(first, second)
}

// isInFolder reports whether a server with dir as its workloads' folder would load file.
func isInFolder(file, dir string) bool {
	name := strings.ToLower(filepath.Base(file))
	isYAML := !strings.HasPrefix(name, ".") && hasExtension(name, ".yaml", ".yml")
	_, err := os.Lstat(file)
	return err == nil && isYAML && sameFile(filepath.Dir(file), dir)
}

// loadFolder reads every workload in dir, as a server with these settings would.
func loadFolder(settings config.Server, dir string) ([]*config.Workload, config.Faults) {
	folder := config.Folder{Dir: dir, Defaults: settings.Defaults, InCluster: settings.Cluster.Peer != ""}
	return folder.Load()
}

// loadWorkloadFiles reads the given workload files. A file that is in the workloads' folder, or is
// given with another file of its folder, is read together with that folder, as a server would. That
// finds the ids and routes that it shares with its neighbours.
func loadWorkloadFiles(settings config.Server, files []string) (workloads []*config.Workload, faults config.Faults) {
	for _, file := range files {
		dir := filepath.Dir(file)
		hasNeighbour := slices.ContainsFunc(files, func(other string) bool { return other != file && isInFolder(other, dir) })
		load := loadWorkloadAlone
		if isInFolder(file, settings.Workloads) || isInFolder(file, dir) && hasNeighbour {
			load = loadWorkloadInFolder
		}
		w, more := load(settings, file)
		if w != nil {
			workloads = append(workloads, w)
		}
		faults = append(faults, more...)
	}
	return workloads, faults
}

// loadWorkloadAlone reads one workload file without comparing it with any other. With a peer address,
// it adds the faults that apply only in a cluster.
func loadWorkloadAlone(settings config.Server, file string) (*config.Workload, config.Faults) {
	w, faults := config.LoadWorkload(file, settings.Defaults)
	if w != nil && settings.Cluster.Peer != "" {
		faults = append(faults, w.ClusterFaults()...)
	}
	return w, faults
}

// loadWorkloadInFolder reads the whole folder of a workload file, and returns only that file's
// workload, and the configuration errors of that file and of the folder itself.
func loadWorkloadInFolder(settings config.Server, file string) (*config.Workload, config.Faults) {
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
