package server

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"dormouse/config"
	"dormouse/internal/api"
	"dormouse/internal/durable"
)

// The files and folders in the data directory.
const (
	lockFile         = "lock"
	tokenFile        = "admin.token"
	addressFile      = "admin.address"
	installationFile = "installation-id"
	certificatesDir  = "certificates"
	postgresFile     = "uses-postgresql"
	lastGoodFile     = "last-good-workloads"
	launcherFile     = "launcher"
)

// ErrInUse means that another server has locked the data directory.
var ErrInUse = errors.New("another dormouse is using the data directory")

// dataDir is the path of the data directory. Its methods take the names of files in it.
type dataDir string

func (d dataDir) path(name string) string { return filepath.Join(string(d), name) }

// lock creates the directory if need be, and takes the file lock that keeps other
// servers out. It fails with [ErrInUse] rather than wait.
func (d dataDir) lock() (unlock func(), err error) {
	var f *os.File
	if err = os.MkdirAll(string(d), 0o700); err == nil {
		f, err = os.OpenFile(d.path(lockFile), os.O_CREATE|os.O_RDWR, 0o600)
	}
	if err != nil {
		return nil, fmt.Errorf("open the data directory: %w; name one that you can write to with --data", err)
	}
	if err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		f.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, fmt.Errorf("%w %s; stop it, or name another with --data", ErrInUse, d)
		}
		return nil, fmt.Errorf("lock the data directory %s: %w; put it on a local filesystem", d, err)
	}
	return func() { f.Close() }, nil
}

// installation returns the id that tells this dormouse from others on an engine, in a
// sink and in a cluster. The first call generates and stores it.
func (d dataDir) installation() (string, error) {
	return d.readOrCreate(installationFile, strings.ToLower(rand.Text()))
}

// readOrCreate returns the content of a one-line file. If the file is missing
// or empty, it writes initial to it and returns that.
func (d dataDir) readOrCreate(name, initial string) (string, error) {
	line, err := d.read(name)
	if line == "" && (err == nil || errors.Is(err, fs.ErrNotExist)) {
		return initial, d.write(name, initial)
	}
	return line, err
}

func (d dataDir) has(name string) bool {
	_, err := os.Stat(d.path(name))
	return err == nil
}

// read returns a file's content without surrounding white space.
func (d dataDir) read(name string) (string, error) {
	data, err := os.ReadFile(d.path(name))
	return strings.TrimSpace(string(data)), err
}

// write durably replaces a file with one line.
func (d dataDir) write(name, line string) error {
	if err := durable.WriteFile(d.path(name), []byte(line+"\n")); err != nil {
		return fmt.Errorf("write to the data directory: %w", err)
	}
	return nil
}

func (d dataDir) remove(name string) { _ = os.Remove(d.path(name)) } // a leftover is overwritten at the next start

// Client returns an admin API client for the server that has these settings. An empty address or token is read from
// that server's data directory. If no address is there, it is settings.Admin. If no token is there, Client fails.
func Client(settings config.Server, address, token string) (api.Client, error) {
	dir := dataDir(settings.Data)
	if address == "" {
		if address, _ = dir.read(addressFile); address == "" {
			address = settings.Admin
		}
	}
	if token == "" {
		var err error
		if token, err = dir.read(tokenFile); err != nil {
			return api.Client{}, fmt.Errorf(`find the admin token: %w; start "dormouse serve", name its data directory with --data, or set DORMOUSE_ADMIN_TOKEN`, err)
		}
	}
	return api.Client{Address: address, Token: token}, nil
}
